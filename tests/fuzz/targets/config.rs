//! Configuration files. What is read must also be what `CONFIG SET` and a rewritten file give.

use ringshard::config::{Config, Directive, Mode};
use ringshard::words;

use super::assert_harmless;

const KEYWORDS: [&[u8]; 4] = [b"loadmodule", b"rename-command", b"sentinel", b"user"];

/// Most mutations misspell a name, and finding the nearest one is slow, so only one such input in 256 is read.
pub fn check(text: &[u8]) -> bool {
    let names = first_words(text);
    // An `include` would open files that the fuzzer names.
    if names.iter().any(|name| name == b"include") {
        return false;
    }
    let mut named: Vec<_> = names.iter().filter_map(|name| Directive::find(name)).collect();
    let is_other_line = |name: &&Vec<u8>| name.starts_with(b"#") || KEYWORDS.contains(&&name[..]);
    let is_misspelt = named.len() + names.iter().filter(is_other_line).count() < names.len();
    if is_misspelt && text.iter().fold(0, |sum, byte| sum ^ byte) != 0 {
        return false;
    }
    let Ok(config) = Config::from_text(text).inspect_err(|error| assert_harmless(error)) else {
        return false;
    };
    named.sort_by_key(|directive| directive.name());
    named.dedup_by_key(|directive| directive.name());
    let mut rewritten = String::new();
    for directive in &named {
        for line in directive.lines(&config) {
            assert_harmless(&line);
            rewritten += &(line + "\n");
        }
    }
    let reread = Config::from_text(rewritten.as_bytes()).unwrap_or_else(|error| panic!("{rewritten}{error}"));
    for directive in named {
        let (name, value) = (directive.name(), directive.show(&config));
        assert_eq!(directive.show(&reread), value, "{rewritten}");
        if directive.mode == Mode::Live {
            let mut changed = config.clone();
            changed.set(&[(name.as_bytes(), &value)], false).unwrap_or_else(|error| panic!("{error}"));
            assert_eq!(directive.show(&changed), value, "CONFIG SET {name}");
        }
    }
    true
}

/// Of each line, in lower case.
fn first_words(text: &[u8]) -> Vec<Vec<u8>> {
    let text = ringshard::config::read_text_from(text).unwrap_or_default();
    let first = |line| Some(words::split(line).ok()?.first()?.to_ascii_lowercase());
    ringshard::config::lines(&text).filter_map(first).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let defaults = Config::default();
    let lines = Directive::all().iter().map(|directive| directive.lines(&defaults).join("\n"));
    let text = "# A note\r\nPORT 7000\r\nmaxmemory 1gb\nsave 1 2\nsave 3 4\nrequirepass \"a\\x00 b\"\nbind -::1 *\n\
                replicaof host 1\nnotify-keyspace-events KEA\nuser a on >b\nrename-command KEYS ''\n";
    let marked = format!("\u{feff}{text}");
    let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let utf32 = text.chars().take(20).flat_map(|letter| u32::from(letter).to_be_bytes()).collect();
    lines.chain([marked]).map(String::into_bytes).chain([utf16, utf32]).collect()
}
