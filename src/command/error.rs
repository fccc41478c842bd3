//! Why a command failed, and the text a client is told.

use std::borrow::Cow;
use std::fmt::Display;

use crate::resp::Reply;
use crate::store::WrongType;

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    WrongType,
    Syntax,
    NotInteger,
    NotFloat,
    NotPositive,
    NoSuchKey,
    /// The wrong number of arguments for the running command.
    Arity,
    /// Any other text, after `ERR`.
    Plain(Cow<'static, str>),
    /// A whole text that begins with its own code. It may quote bytes that are not UTF-8.
    Coded(Cow<'static, [u8]>),
}

impl Error {
    pub fn plain(text: impl Into<Cow<'static, str>>) -> Error {
        Error::Plain(text.into())
    }

    pub fn coded(text: impl Display) -> Error {
        Error::Coded(text.to_string().into_bytes().into())
    }

    /// A coded text around some of the client's bytes.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Error {
        Error::from_pieces(&[before.as_bytes(), quoted, after.as_bytes()])
    }

    /// A coded text with the client's bytes in several places. As in Redis, each piece ends at its first
    /// NUL, and line ends at the end of the text are dropped.
    pub fn from_pieces(pieces: &[&[u8]]) -> Error {
        let bytes = pieces.iter().flat_map(|piece| piece.iter().take_while(|&&byte| byte != 0));
        let mut text: Vec<u8> = bytes.copied().collect();
        while text.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
        Error::Coded(text.into())
    }

    /// The text on the wire, for the command with this full name.
    pub fn text(&self, command: &str) -> Cow<'_, [u8]> {
        let fixed = match self {
            Error::WrongType => "WRONGTYPE Operation against a key holding the wrong kind of value",
            Error::Syntax => "ERR syntax error",
            Error::NotInteger => "ERR value is not an integer or out of range",
            Error::NotFloat => "ERR value is not a valid float",
            Error::NotPositive => "ERR value is out of range, must be positive",
            Error::NoSuchKey => "ERR no such key",
            Error::Arity => {
                return format!("ERR wrong number of arguments for '{command}' command").into_bytes().into();
            }
            Error::Plain(text) => return format!("ERR {text}").into_bytes().into(),
            Error::Coded(text) => return Cow::Borrowed(text),
        };
        fixed.as_bytes().into()
    }

    pub fn write_to(&self, reply: &mut Reply, command: &str) {
        reply.error(self.text(command));
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Error {
        Error::WrongType
    }
}

impl From<crate::base::glob::TooComplex> for Error {
    fn from(error: crate::base::glob::TooComplex) -> Error {
        Error::plain(error.to_string())
    }
}
