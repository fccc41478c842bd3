//! The numbered databases that a selector allows: the `db=`, `alldbs` and `resetdbs` rules.

use std::collections::BTreeSet;
use std::num::IntErrorKind;

use super::{RuleError, Violation};
use crate::base::number::parse_integer;
use crate::command::{Args, Categories, KeyFlags, Registered};
use crate::store::DbIndex;

#[derive(Clone, Debug)]
pub(super) enum AllowedDatabases {
    All,
    /// A rule may name databases that this node does not have.
    Only(BTreeSet<i32>),
}

/// The database that a request would run in, and how many the node has.
#[derive(Clone, Copy)]
pub(crate) struct Selection {
    pub db: DbIndex,
    pub count: usize,
}

impl AllowedDatabases {
    /// Reads what follows `db=`.
    pub fn parse(list: &[u8]) -> Result<AllowedDatabases, RuleError> {
        let index = |text| str::from_utf8(text).ok()?.parse().ok().filter(|&index| index >= 0);
        let indexes: Option<_> = list.split(|&byte| byte == b',').map(index).collect();
        indexes.map(AllowedDatabases::Only).ok_or(RuleError::Syntax)
    }

    /// `None` for all of them, which is the default and which Redis would not read.
    pub fn rule(&self) -> Option<String> {
        match self {
            Self::All => None,
            Self::Only(indexes) if indexes.is_empty() => Some("resetdbs".into()),
            Self::Only(indexes) => {
                Some(format!("db={}", indexes.iter().map(i32::to_string).collect::<Vec<_>>().join(",")))
            }
        }
    }

    pub fn check(&self, command: &Registered, args: Args, selection: Selection) -> Result<(), Violation> {
        let Self::Only(allowed) = self else { return Ok(()) };
        let (named, uses_selected): (Vec<usize>, bool) = match command.full_name.as_str() {
            "select" => (vec![1], false),
            "swapdb" => (vec![1, 2], false),
            "move" => (vec![2], true),
            "copy" => ((4..args.count()).filter(|&index| args.is(index - 1, "db")).collect(), true),
            "flushall" | "cluster|flushslot" | "cluster|migrateslots" | "cluster|cancelslotmigrations" => {
                return Err(Violation::Database(None));
            }
            _ => (Vec::new(), uses_data(command)),
        };
        // The command itself refuses a database that does not exist.
        let is_forbidden = |&index: &usize| {
            parse_integer(args.get(index)).is_some_and(|db| {
                (0..selection.count as i64).contains(&db) && !allowed.contains(&(db as i32))
            })
        };
        match named.into_iter().find(is_forbidden) {
            Some(index) => Err(Violation::Database(Some(index))),
            None if uses_selected && !allowed.contains(&selection.db.into()) => {
                Err(Violation::Database(None))
            }
            None => Ok(()),
        }
    }
}

fn uses_data(command: &Registered) -> bool {
    command.categories.intersects(Categories::KEYSPACE | Categories::READ | Categories::WRITE)
        || command.keys.iter().any(|spec| !spec.flags.contains(KeyFlags::NOT_KEY))
}

/// Whether a rule that was refused is a `db=` whose first fault is a number that no database can have.
pub(super) fn is_out_of_range(rule: &[u8]) -> bool {
    let rule = String::from_utf8_lossy(rule).to_ascii_lowercase();
    let mut numbers =
        rule.strip_prefix("db=").into_iter().flat_map(|list| list.split(',')).map(str::parse::<i32>);
    numbers.find(|number| !matches!(number, Ok(0..))).is_some_and(|number| match number {
        Ok(_) => true,
        Err(error) => matches!(error.kind(), IntErrorKind::PosOverflow | IntErrorKind::NegOverflow),
    })
}
