//! The sorted set against a plain sorted vector.

use proptest::prelude::*;

use super::*;

type Model = Vec<(f64, Vec<u8>)>;

fn check(set: &SortedSet, model: &Model, rng: &mut fastrand::Rng) {
    let members = || model.iter().map(|(score, member)| (Element::Bytes(member), *score));
    assert_eq!(set.len(), model.len());
    assert!(set.iter().eq(members()));
    let start = rng.usize(..=model.len());
    let end = rng.usize(start..=model.len());
    assert!(set.range(start..end).rev().eq(members().take(end).skip(start).rev()));
    for (rank, (score, member)) in model.iter().enumerate().step_by(7) {
        assert_eq!(set.rank(member), Some((rank, *score)));
        assert_eq!(
            set.count_by_score(|other| other <= *score),
            model.partition_point(|other| other.0 <= *score)
        );
    }
}

fn edit(set: &mut SortedSet, model: &mut Model, add_percent: u8, limits: &Limits, rng: &mut fastrand::Rng) {
    let member = format!("{}{}", ["", "m"][rng.usize(..2)], rng.u32(..200)).into_bytes();
    let was_there = model.iter().position(|other| other.1 == member).map(|rank| model.remove(rank)).is_some();
    if rng.u8(..100) < add_percent {
        let score = if rng.u8(..20) == 0 { f64::INFINITY } else { f64::from(rng.i8(-9..9)) / 2.0 };
        assert_eq!(set.insert(&member, score, limits), !was_there);
        let item = (score, member);
        model.insert(model.partition_point(|other| *other < item), item);
    } else {
        assert_eq!(set.remove(&member), was_there);
        let start = rng.usize(..=model.len());
        let ranks = start..model.len().min(start + rng.usize(..3));
        set.remove_range(ranks.clone());
        model.drain(ranks);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn behaves_as_a_sorted_vector_and_clones_stay_apart(
        phases in prop::collection::vec((prop::sample::select(&[0u8, 50, 95, 100][..]), 0..300u32), 1..8),
        max_entries in 0..200usize,
        seed: u64,
    ) {
        let limits = Limits { zset_max_listpack_entries: max_entries, ..Limits::default() };
        let (mut set, mut model, mut rng) = (SortedSet::default(), Model::new(), fastrand::Rng::with_seed(seed));
        for (add_percent, edits) in phases {
            let before = (set.clone(), model.clone());
            (0..edits).for_each(|_| edit(&mut set, &mut model, add_percent, &limits, &mut rng));
            check(&set, &model, &mut rng);
            check(&before.0, &before.1, &mut rng);
        }
        check(&SortedSet::from_members(set.iter().rev().collect(), &limits), &model, &mut rng);
    }
}

#[test]
fn a_listpack_must_hold_distinct_members_in_order() {
    let adopt = |text: &str| {
        SortedSet::from_listpack(text.split(' ').map(str::as_bytes).collect(), &Limits::default())
    };
    assert_eq!(adopt("b -inf 10 1.5 9 1.5").map(|set| set.len()), Some(3));
    for text in ["a 1 b", "a 1 a 2", "a 2 b 1", "b 1 a 1", "a nan", "a x"] {
        assert!(adopt(text).is_none(), "{text}");
    }
}
