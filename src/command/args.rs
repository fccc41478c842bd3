//! A command's arguments, and the ways they are read.

use super::{Error, Result};
use crate::base::number::{parse_float, parse_integer};

/// The words of a request; the command's name is number 0. Those within its arity are known to be there.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a>(pub &'a [&'a [u8]]);

impl<'a> Args<'a> {
    #[inline]
    pub fn get(self, index: usize) -> &'a [u8] {
        self.0[index]
    }

    pub fn optional(self, index: usize) -> Option<&'a [u8]> {
        self.0.get(index).copied()
    }

    /// Argument 1.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.0[1]
    }

    /// How many there are, with the name.
    #[inline]
    pub fn count(self) -> usize {
        self.0.len()
    }

    /// The arguments from `index` on; none if that is past the end.
    #[inline]
    pub fn rest(self, index: usize) -> &'a [&'a [u8]] {
        self.0.get(index..).unwrap_or_default()
    }

    /// Whether the argument is there and is this word in any case.
    #[inline]
    pub fn is(self, index: usize, word: &str) -> bool {
        self.optional(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    #[inline]
    pub fn integer(self, index: usize) -> Result<i64> {
        parse_integer(self.get(index)).ok_or(Error::NotInteger)
    }

    pub fn float(self, index: usize) -> Result<f64> {
        parse_float(self.get(index)).ok_or(Error::NotFloat)
    }

    /// A reader of the options from `index` on.
    #[inline]
    pub fn options(self, index: usize) -> Options<'a> {
        Options(self.rest(index))
    }
}

/// Reads options one by one. A missing value is a syntax error.
#[derive(Clone, Copy, Debug)]
pub struct Options<'a>(&'a [&'a [u8]]);

impl<'a> Options<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn remaining(&self) -> &'a [&'a [u8]] {
        self.0
    }

    /// Steps over the next argument if it is this word in any case.
    pub fn take(&mut self, word: &str) -> bool {
        self.take_with(word, 0)
    }

    /// As [`Options::take`], but only if at least `values` arguments follow the word.
    pub fn take_with(&mut self, word: &str, values: usize) -> bool {
        let found = self.0.len() > values && Args(self.0).is(0, word);
        self.0 = &self.0[usize::from(found)..];
        found
    }

    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::Syntax)
    }

    pub fn integer(&mut self) -> Result<i64> {
        parse_integer(self.value()?).ok_or(Error::NotInteger)
    }

    pub fn float(&mut self) -> Result<f64> {
        parse_float(self.value()?).ok_or(Error::NotFloat)
    }

    /// A syntax error if anything is left.
    pub fn finish(&self) -> Result {
        if self.is_empty() { Ok(()) } else { Err(Error::Syntax) }
    }
}
