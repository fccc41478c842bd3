//! A command to send, and its encoding.

use std::fmt::{self, Display, Formatter};

use crate::base::words;
use crate::resp;

/// Builds a [`Request`] from strings, bytes and numbers: `request!["SET", key, 7]`.
#[macro_export]
macro_rules! request {
    ($($argument:expr),+ $(,)?) => {
        $crate::client::Request::default()$(.arg(&$argument))+
    };
}

/// A command's name and arguments.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Request(pub Vec<Vec<u8>>);

impl Request {
    pub fn arg(mut self, argument: impl Argument) -> Self {
        self.0.push(argument.to_argument());
        self
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: Argument>) -> Self {
        self.0.extend(arguments.into_iter().map(|argument| argument.to_argument()));
        self
    }

    /// Appends the request to `out` as an array of bulk strings.
    pub fn encode(&self, out: &mut Vec<u8>) {
        resp::write_command(out, &self.0);
    }
}

/// The line that would send this request from `redis-cli`.
impl Display for Request {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let words: Vec<_> = self.0.iter().map(|argument| words::quote_if_needed(argument)).collect();
        f.pad(&words.join(" "))
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        Display::fmt(self, f)
    }
}

/// Something that can be one argument of a [`Request`].
pub trait Argument {
    fn to_argument(&self) -> Vec<u8>;
}

impl<T: Argument + ?Sized> Argument for &T {
    fn to_argument(&self) -> Vec<u8> {
        T::to_argument(self)
    }
}

impl Argument for [u8] {
    fn to_argument(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<const N: usize> Argument for [u8; N] {
    fn to_argument(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl Argument for Vec<u8> {
    fn to_argument(&self) -> Vec<u8> {
        self.clone()
    }
}

macro_rules! arguments_by_display {
    ($($type:ty),+) => {$(
        impl Argument for $type {
            fn to_argument(&self) -> Vec<u8> {
                self.to_string().into_bytes()
            }
        }
    )+};
}

arguments_by_display!(str, String, u16, i32, u32, i64, u64, u128, usize, f64);

#[cfg(test)]
mod tests {
    #[test]
    fn arguments_of_any_kind_are_encoded_and_shown() {
        let request = request!["SET", b"a\r\n", -7, ""];
        let mut wire = Vec::new();
        request.encode(&mut wire);
        assert_eq!(wire, b"*4\r\n$3\r\nSET\r\n$3\r\na\r\n\r\n$2\r\n-7\r\n$0\r\n\r\n");
        assert_eq!(request.to_string(), r#"SET "a\r\n" -7 """#);
    }
}
