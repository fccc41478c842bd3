//! A parsed request.

use crate::command::{Args, Registered};
use crate::config;
use crate::store::HashedKey;

/// A command with arguments that fit its arity.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub command: &'static Registered,
    pub args: Args<'a>,
    /// Slot and hash of the request's only key, if they have been worked out already.
    pub hashed_key: Option<HashedKey>,
}

impl<'a> Request<'a> {
    /// Its length in RESP.
    pub(crate) fn encoded_len(self) -> usize {
        let line = |number: usize| 3 + itoa::Buffer::new().format(number).len();
        line(self.args.count()) + self.args.0.iter().map(|arg| line(arg.len()) + arg.len() + 2).sum::<usize>()
    }

    /// No less than [`Request::encoded_len`], and quicker to work out.
    #[inline(always)]
    pub(crate) fn most_bytes(self) -> usize {
        const MOST_FRAMING: usize = 16;
        self.args.0.iter().fold(MOST_FRAMING, |sum, arg| sum + arg.len() + MOST_FRAMING)
    }

    /// The arguments as `MONITOR` and `SLOWLOG` may show them: without passwords.
    pub fn redacted(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        let Request { command, args, .. } = self;
        let follows = move |index: usize, distance, word| index > distance && args.is(index - distance, word);
        let is_secret = move |index: usize| match command.full_name.as_str() {
            "auth" => index > 0,
            "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
            "hello" => follows(index, 1, "auth") || follows(index, 2, "auth"),
            "migrate" => {
                follows(index, 1, "auth") || follows(index, 1, "auth2") || follows(index, 2, "auth2")
            }
            "config|set" => {
                index > 2 && config::Directive::named(args.get(index - 1)).is_some_and(|it| it.is_secret())
            }
            "sentinel|set" | "sentinel|config" => {
                follows(index, 1, "auth-pass") || follows(index, 1, "sentinel-pass")
            }
            _ => false,
        };
        (0..args.count()).map(move |index| if is_secret(index) { b"(redacted)" } else { args.get(index) })
    }
}
