//! Rules and what they allow, on the store's own commands.

use std::sync::LazyLock;

use proptest::prelude::*;

use super::*;
use crate::command::FAMILIES;
use crate::config::Config;

static COMMANDS: LazyLock<Registry> = LazyLock::new(|| Registry::new(FAMILIES.iter().copied().flatten()));

fn rulebook() -> Rulebook<'static> {
    Rulebook { commands: &COMMANDS, all_channels: false }
}

fn user(rules: &str) -> User {
    let users = Users::from_file(format!("user a {rules}").as_bytes(), rulebook()).unwrap();
    User::clone(users.get(b"a").unwrap())
}

#[track_caller]
fn check(rules: &str, request: &str, expected: Result<(), Denial>) {
    let words: Vec<_> = request.split(' ').map(str::as_bytes).collect();
    assert_eq!(user(rules).check(COMMANDS.resolve(Args(&words)).unwrap(), Args(&words)), expected);
}

#[test]
fn later_rules_win() {
    check("~* +@all -@write +set", "SET k v", Ok(()));
    check("~* +@all +set -@write", "SET k v", Err(Denial::Command));
    check("~* +get|a", "GET A", Ok(()));
    check("~* +get|a", "GET b", Err(Denial::Command));
    check("~* +get|a -@read", "GET a", Err(Denial::Command));
}

#[test]
fn keys_need_the_access_that_the_command_makes() {
    check("%R~k* +@all", "GET key", Ok(()));
    check("%R~k* +@all", "SET key v", Err(Denial::Key(1)));
    check("%W~k* +@all", "SET key v", Ok(()));
    check("%W~k* +@all", "SET key v GET", Err(Denial::Key(1)));
    check("~a +@all", "MGET a b", Err(Denial::Key(2)));
}

#[test]
fn a_request_must_fit_one_selector() {
    check("~a +mget (~b +mget)", "MGET b", Ok(()));
    check("~a +mget (~b +mget)", "MGET a b", Err(Denial::Key(2)));
    assert!(user("(~* &* +@all)").is_unrestricted());
    assert!(!user("~* &* +@all -get").is_unrestricted());
}

#[test]
fn passwords() {
    let both = user("on >one #3fc4ccfe745870e2c0d99f71f30ff0656c8dedd41cc1d7d3d376b0dbe685e2f3");
    assert!(both.accepts(b"one") && both.accepts(b"two") && !both.accepts(b"three"));
    assert!(!user("off >one").accepts(b"one"));
    assert!(!user("on >one <one").accepts(b""));
    assert!(!user("on nopass >one").accepts(b"two"));
}

#[test]
fn errors_in_files_have_a_line_and_no_password() {
    let error = |text: &str| Users::from_file(text.as_bytes(), rulebook()).unwrap_err();
    assert_eq!(
        error("# note\nuser a >top secret"),
        (2, "Syntax error in rule 2, which is not shown because it may hold a password".into())
    );
    assert_eq!(error("user a >top allkyes").1, "Syntax error in the rule \"allkyes\"");
    assert_eq!(error("user a >top ~* everything").1, "Syntax error in the rule \"everything\"");
    assert!(!error("user a (~a >secret)").1.contains("secret"));
    assert_eq!(error("user a\r\nuser a"), (2, "Duplicate user".into()));
    assert_eq!(error("user a +gte").1, "Unknown command or category name in ACL in the rule \"+gte\"");
}

#[test]
fn the_log_counts_repeats_and_is_bounded() {
    let mut log = Log::default();
    for (object, now_ms) in [("a", 0), ("b", 1), ("a", 2), ("b", 70_000)] {
        let refusal =
            Refusal { reason: Reason::Key, context: Context::TopLevel, object: object.into(), user: vec![] };
        log.record(refusal, Vec::new(), now_ms, 2);
    }
    assert_eq!(log.entries.iter().map(|entry| (entry.id, entry.count)).collect::<Vec<_>>(), [(2, 1), (0, 2)]);
    assert_eq!(log.totals[Reason::Key as usize], 4);
}

proptest! {
    #[test]
    fn users_survive_both_kinds_of_file(rules in prop::collection::vec(
        r#"on|reset|nopass|alldbs|resetdbs|db=2,0|-vadd|\+@json|[+-](@all|@read|get|get\|a|set)|(~|%R~|%W~|&|>)[a*"\\)( \n]{0,2}|\(~a\)?|\)"#, 0..12,
    )) {
        let mut users = Users::from_lines(&[], rulebook()).unwrap();
        for pair in rules.chunks(2) {
            let _ = users.set(b"a", pair, rulebook());
        }
        let file = users.to_file();
        prop_assert_eq!(&Users::from_file(&file, rulebook()).unwrap().to_file(), &file);
        let config = Config::from_text(users.to_lines().join("\n").as_bytes()).unwrap();
        prop_assert_eq!(&Users::from_lines(&config.source.user_lines, rulebook()).unwrap().to_file(), &file);
    }
}
