//! The crates that Ringshard and its tests are built from: their licences, and which come in two versions.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

/// Licences that ask nothing of a program under the MIT licence but to keep their notices.
const PERMISSIVE: [&str; 8] =
    ["Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "BSL-1.0", "ISC", "MIT", "Unicode-3.0", "Zlib"];

/// Crates under another licence. glommio needs `bitmaps`, whose licence binds only its own files.
const LICENCE_EXCEPTIONS: [(&str, &str); 1] = [("bitmaps", "MPL-2.0+")];

/// Crates that may come in two versions, each with a crate that needs the older one.
const DUPLICATES: [(&str, &str); 6] = [
    ("concurrent-queue", "glommio"),
    ("fastrand", "glommio"),
    ("futures-lite", "glommio"),
    ("getrandom", "ring"),
    ("socket2", "glommio"),
    ("syn", "criterion"),
];

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Crate {
    name: String,
    version: String,
    licence: String,
}

fn crates() -> BTreeSet<Crate> {
    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--locked", "--prefix", "none", "--color", "never", "--format", "{p}|{l}|"]);
    let output = tree.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let parse = |line: &str| {
        let mut words = line.split([' ', '|']).map(String::from);
        let licence = line.rsplit('|').nth(1).unwrap().into();
        Crate { name: words.next().unwrap(), version: words.next().unwrap(), licence }
    };
    let crates: BTreeSet<_> = String::from_utf8(output.stdout).unwrap().lines().map(parse).collect();
    assert!(crates.iter().any(|it| it.name == "glommio"), "cargo listed no dependencies");
    crates
}

/// Whether an SPDX expression can be met with permissive licences alone.
fn is_permissive(expression: &str) -> bool {
    if let Some((before, rest)) = expression.rsplit_once('(') {
        let (inner, after) = rest.split_once(')').unwrap_or(("", ""));
        return is_permissive(&format!(
            "{before}{}{after}",
            if is_permissive(inner) { "MIT" } else { "other" }
        ));
    }
    let mut choices = expression.split(" OR ").flat_map(|choice| choice.split('/'));
    choices.any(|choice| choice.split(" AND ").all(|licence| PERMISSIVE.contains(&licence.trim())))
}

#[test]
fn every_licence_is_permissive_or_a_listed_exception() {
    let crates = crates();
    let others = crates.iter().filter(|it| !is_permissive(&it.licence));
    assert_eq!(Vec::from_iter(others.map(|it| (&*it.name, &*it.licence))), LICENCE_EXCEPTIONS);
}

#[test]
fn only_the_listed_crates_come_in_two_versions() {
    let mut versions = BTreeMap::<_, Vec<_>>::new();
    crates().into_iter().for_each(|it| versions.entry(it.name).or_default().push(it.version));
    versions.retain(|_, versions| versions.len() > 1);
    assert_eq!(Vec::from_iter(versions.keys()), DUPLICATES.map(|(name, _)| name), "{versions:?}");
    assert!(versions.values().all(|versions| versions.len() == 2), "{versions:?}");
}

#[test]
fn an_expression_needs_one_choice_that_is_wholly_permissive() {
    for expression in ["MIT", "GPL-3.0 OR MIT", "Unlicense/MIT", "(MIT OR GPL-3.0) AND Zlib"] {
        assert!(is_permissive(expression), "{expression}");
    }
    for expression in ["", "GPL-3.0", "MIT AND GPL-3.0", "(MIT OR Zlib) AND GPL-3.0"] {
        assert!(!is_permissive(expression), "{expression}");
    }
}
