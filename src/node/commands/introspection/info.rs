//! One command as `COMMAND INFO` describes it.

use crate::command::{Begin, Find, KeyFlags, KeySpec, Registered};
use crate::flags;
use crate::resp::Reply;

pub fn write(reply: &mut Reply, command: &Registered) {
    reply.array(10);
    reply.bulk(&command.full_name);
    reply.integer(command.arity);
    write_words(reply, command.flags.public().iter_names().map(|(name, _)| name.to_lowercase()));
    fixed_positions(command.keys).into_iter().for_each(|position| reply.integer(position));
    write_words(reply, command.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())));
    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.keys.len());
    // A key specification cannot say that a value follows each of the counted keys.
    let counted_step = if command.syntax.starts_with("numkeys key value") { 2 } else { 1 };
    command.keys.iter().for_each(|spec| write_key_spec(reply, spec, counted_step));
    reply.array(command.children.len());
    command.children.iter().for_each(|child| write(reply, child));
}

pub fn write_key_flags(reply: &mut Reply, flags: KeyFlags) {
    let in_capitals = flags!(KeyFlags: RO | RW | OW | RM);
    let word =
        |(name, flag): (&str, _)| if in_capitals.contains(flag) { name.into() } else { name.to_lowercase() };
    write_words(reply, flags.iter_names().map(word));
}

fn write_words(reply: &mut Reply, words: impl Iterator<Item = String>) {
    let words: Vec<_> = words.collect();
    reply.set(words.len());
    words.iter().for_each(|word| reply.simple(word));
}

/// The first key, the last and the step, for clients that know no key specifications: adjacent ranges, joined.
fn fixed_positions(specs: &[KeySpec]) -> [isize; 3] {
    let ranges = specs.iter().filter_map(|spec| {
        let (Begin::Index(first), Find::Range { last, step, .. }) = (spec.begin, spec.find) else {
            return None;
        };
        Some([first as isize, if last < 0 { last } else { first as isize + last }, step as isize])
    });
    let join = |joined @ [first, end, _]: [isize; 3], [next, last, step]: [isize; 3]| {
        if next == end + 1 && step == 1 { [first, last, 1] } else { joined }
    };
    ranges.reduce(join).unwrap_or_default()
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec, counted_step: isize) {
    reply.map(3);
    reply.bulk("flags");
    write_key_flags(reply, spec.flags);
    reply.bulk("begin_search");
    match spec.begin {
        Begin::Index(index) => write_method(reply, "index", None, &[("index", index as isize)]),
        Begin::Keyword { word, from } => write_method(reply, "keyword", Some(word), &[("startfrom", from)]),
        Begin::Unknown => write_method(reply, "unknown", None, &[]),
    }
    reply.bulk("find_keys");
    match spec.find {
        Find::Range { last, step, limit } => {
            let numbers = [("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)];
            write_method(reply, "range", None, &numbers);
        }
        Find::Counted => write_method(
            reply,
            "keynum",
            None,
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", counted_step)],
        ),
        Find::Unknown => write_method(reply, "unknown", None, &[]),
    }
}

fn write_method(reply: &mut Reply, kind: &str, keyword: Option<&str>, numbers: &[(&str, isize)]) {
    reply.map(2);
    ["type", kind, "spec"].iter().for_each(|word| reply.bulk(word));
    reply.map(usize::from(keyword.is_some()) + numbers.len());
    if let Some(keyword) = keyword {
        reply.bulk("keyword");
        reply.bulk(keyword);
    }
    for &(name, number) in numbers {
        reply.bulk(name);
        reply.integer(number);
    }
}
