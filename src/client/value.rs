//! A server's reply in RESP2 or RESP3, as a tree.

use std::fmt::{self, Display, Formatter};

use crate::base::number;

/// One reply. Every wire type has its own variant, so equal values were equal on the wire.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    /// RESP2's `$-1`.
    NilBulk,
    /// RESP2's `*-1`.
    NilArray,
    /// RESP3's `_`.
    Null,
    Boolean(bool),
    /// Kept as the server spelt it.
    Double(String),
    BigNumber(String),
    Verbatim {
        format: [u8; 3],
        text: Vec<u8>,
    },
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub fn is_ok(&self) -> bool {
        matches!(self, Self::Status(status) if status == "OK")
    }

    /// Whether this is any of the three spellings of "nothing".
    pub fn is_nil(&self) -> bool {
        matches!(self, Self::NilBulk | Self::NilArray | Self::Null)
    }

    /// An error's text, beginning with its code.
    pub fn as_error(&self) -> Option<&str> {
        match self {
            Self::Error(message) => Some(message),
            _ => None,
        }
    }

    /// The content of any kind of string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bulk(bytes) | Self::Verbatim { text: bytes, .. } => Some(bytes),
            Self::Status(text) | Self::Double(text) | Self::BigNumber(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(integer) => Some(*integer),
            _ => number::parse_integer(self.as_bytes()?),
        }
    }

    /// A number, or a string that spells one.
    pub fn as_float(&self) -> Option<f64> {
        match self {
            Self::Integer(integer) => Some(*integer as f64),
            _ => self.as_str()?.parse().ok(),
        }
    }

    /// The elements of an array, a set or a push; none for any other value.
    pub fn items(&self) -> &[Value] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => items,
            _ => &[],
        }
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    pub fn pairs(&self) -> Vec<(&Value, &Value)> {
        match self {
            Self::Map(pairs) => pairs.iter().map(|(name, value)| (name, value)).collect(),
            _ => self.items().chunks_exact(2).map(|pair| (&pair[0], &pair[1])).collect(),
        }
    }

    /// The value under `name` among [`Self::pairs`].
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.pairs().into_iter().find(|(key, _)| key.as_str() == Some(name)).map(|(_, value)| value)
    }

    /// The value on the `name:value` line of a reply such as INFO's.
    pub fn info_field(&self, name: &str) -> Option<&str> {
        self.as_str()?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }
}

/// One line with control codes escaped: `OK`, `-ERR why`, `7`, `'text'`, `nil`, `['a', 1]`, `{'field': 1.5}`.
impl Display for Value {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Status(text) | Self::Double(text) | Self::BigNumber(text) => write_line(f, text),
            Self::Error(message) => f.write_str("-").and_then(|()| write_line(f, message)),
            Self::Integer(integer) => write!(f, "{integer}"),
            Self::Bulk(bytes) | Self::Verbatim { text: bytes, .. } => write!(f, "'{}'", bytes.escape_ascii()),
            Self::NilBulk | Self::NilArray | Self::Null => f.write_str("nil"),
            Self::Boolean(truth) => write!(f, "{truth}"),
            Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "[{}]", items.join(", "))
            }
            Self::Map(pairs) => {
                let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}: {value}")).collect();
                write!(f, "{{{}}}", pairs.join(", "))
            }
        }
    }
}

/// Like [`Display`], with a mark on each wire type that would otherwise look like another.
impl fmt::Debug for Value {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Status(_) => write!(f, "+{self}"),
            Self::Double(_) => write!(f, "double({self})"),
            Self::BigNumber(_) => write!(f, "big({self})"),
            Self::Verbatim { format, .. } => write!(f, "{}:{self}", format.escape_ascii()),
            Self::NilArray => f.write_str("nil-array"),
            Self::Null => f.write_str("null"),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::Set(items) => write!(f, "set{items:?}"),
            Self::Push(items) => write!(f, "push{items:?}"),
            Self::Map(pairs) => {
                f.debug_map().entries(pairs.iter().map(|(name, value)| (name, value))).finish()
            }
            _ => write!(f, "{self}"),
        }
    }
}

fn write_line(f: &mut Formatter, text: &str) -> fmt::Result {
    text.chars()
        .try_for_each(|c| if c.is_control() { write!(f, "{}", c.escape_default()) } else { write!(f, "{c}") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_found_in_both_protocols() {
        let (name, value) = (Value::bulk("port"), Value::bulk("7"));
        for reply in [Value::Map(vec![(name.clone(), value.clone())]), Value::Array(vec![name, value])] {
            assert_eq!(reply.get("port").and_then(Value::as_integer), Some(7));
            assert_eq!(reply.get("7"), None);
        }
        assert_eq!(Value::bulk("# A\r\nrole_x:1\r\nrole:master\r\n").info_field("role"), Some("master"));
    }

    #[test]
    fn display_escapes_control_codes() {
        let reply = Value::Array(vec![Value::bulk("a\n"), Value::Error("ERR \x1b[0m".into()), Value::Null]);
        assert_eq!(reply.to_string(), r"['a\n', -ERR \u{1b}[0m, nil]");
    }
}
