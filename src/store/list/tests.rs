//! The list against a plain queue.

use proptest::prelude::*;

use super::*;

#[derive(Clone, Debug)]
enum Edit {
    Push(End, Vec<Vec<u8>>),
    Trim(End, usize),
    Insert(usize, Vec<u8>),
    Set(usize, Vec<u8>),
    RemoveEqual(Vec<u8>, End, usize),
    PushChunk(Vec<Vec<u8>>),
}

fn edit() -> impl Strategy<Value = Edit> {
    let end = || prop_oneof![Just(End::Left), Just(End::Right)];
    let texts = [&b"a"[..], b"", b"7", b"-300", &[b'x'; 1500], &[b'y'; 9000]].map(<[u8]>::to_vec);
    let text = || prop::sample::select(texts.to_vec());
    prop_oneof![
        (end(), prop::collection::vec(text(), 1..9)).prop_map(|(end, texts)| Edit::Push(end, texts)),
        (end(), 0..9usize).prop_map(|(end, count)| Edit::Trim(end, count)),
        (0..99usize, text()).prop_map(|(index, text)| Edit::Insert(index, text)),
        (0..99usize, text()).prop_map(|(index, text)| Edit::Set(index, text)),
        (text(), end(), 1..5usize).prop_map(|(text, end, limit)| Edit::RemoveEqual(text, end, limit)),
        prop::collection::vec(text(), 0..5).prop_map(Edit::PushChunk),
    ]
}

fn apply(list: &mut List, model: &mut Vec<Vec<u8>>, edit: Edit, limits: &Limits) {
    let len = model.len();
    match edit {
        Edit::Push(end, texts) => {
            for text in texts {
                list.push(end, &text, limits);
                model.insert(if end == End::Left { 0 } else { model.len() }, text);
            }
        }
        Edit::Trim(end, count) => {
            list.trim(end, count, limits);
            model.drain(if end == End::Left { 0..count.min(len) } else { len.saturating_sub(count)..len });
        }
        Edit::Insert(index, text) => {
            list.insert(index % (len + 1), &text, limits);
            model.insert(index % (len + 1), text);
        }
        Edit::Set(_, _) if len == 0 => {}
        Edit::Set(index, text) => {
            list.set(index % len, &text, limits);
            model[index % len] = text;
        }
        Edit::RemoveEqual(text, end, limit) => {
            for _ in 0..limit {
                let mut equal = (0..model.len()).filter(|&index| model[index] == text);
                if let Some(index) = if end == End::Left { equal.next() } else { equal.next_back() } {
                    model.remove(index);
                }
            }
            assert_eq!(list.remove_equal(&text, end, limit, limits), len - model.len());
        }
        Edit::PushChunk(texts) => {
            list.push_chunk(texts.iter().map(Vec::as_slice).collect(), limits);
            model.extend(texts);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn behaves_as_a_plain_queue_and_clones_stay_apart(edits in prop::collection::vec(edit(), 0..30), size in -2..6i64) {
        let limits = Limits { list_max_listpack_size: size, ..Limits::default() };
        let (mut list, mut model) = (List::default(), Vec::new());
        for edit in edits {
            let before = (list.clone(), model.clone());
            apply(&mut list, &mut model, edit, &limits);
            for (list, model) in [(&list, &model), (&before.0, &before.1)] {
                let elements = || model.iter().map(|text| Element::Bytes(text));
                prop_assert_eq!(list.len(), model.len());
                prop_assert!(list.iter().rev().eq(elements().rev()));
                prop_assert!(list.iter_from(model.len() / 3).eq(elements().skip(model.len() / 3)));
                prop_assert!((0..=model.len()).all(|index| list.get(index) == elements().nth(index)));
                prop_assert!(list.peek(End::Left) == elements().next());
                prop_assert!(list.peek(End::Right) == elements().next_back());
                let fits = |chunk: &Listpack| chunk.len() == 1 || Capacity::of(&limits).holds(chunk, 0, 0);
                prop_assert!(list.chunks().all(fits));
            }
        }
    }
}
