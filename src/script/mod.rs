//! Lua 5.1 scripts and function libraries. The server is reached only through [`Host`].
//!
//! Sources live in a [`Catalog`] that all cores share. Each core has an [`Engine`], which compiles a source the
//! first time it runs it.

mod api;
mod catalog;
mod convert;
mod engine;
mod library;
mod libs;
mod sandbox;
mod source;
mod stack;
#[cfg(test)]
mod tests;
mod vm;

pub use catalog::Catalog;
pub use engine::{Engine, Inputs};
pub use library::{Function, Libraries, Library};
pub use source::{Digest, Profile, Script, ScriptFlags};

use crate::resp::Reply;

/// The stack that a thread needs for the deepest nesting that a script is allowed.
pub const STACK_BYTES: usize = 8 << 20;

/// What a running script asks of the server.
pub trait Host {
    /// Runs a command and writes its one reply, in the protocol that `reply` is set to.
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply);

    /// Whether the script's user may run this command; `None` if there is no such command.
    fn permits(&mut self, args: &[&[u8]]) -> Option<bool>;

    /// Whether the effects of the commands that follow go to replicas and the append-only file.
    fn set_propagating(&mut self, propagating: bool);

    /// Asked every few microseconds: whether the script is to be killed.
    fn should_stop(&mut self) -> bool;
}
