//! An element of a collection as it is handed out: text, which a packed form may hold as an integer.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use crate::base::number::parse_integer;

/// Elements compare by their text, whichever way they are held.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    #[inline]
    pub fn text(self) -> ElementText<'a> {
        match self {
            Element::Bytes(bytes) => ElementText::Borrowed(bytes),
            Element::Integer(value) => {
                let mut buffer = itoa::Buffer::new();
                let text = buffer.format(value).as_bytes();
                let mut digits = [0; 20];
                digits[..text.len()].copy_from_slice(text);
                ElementText::Digits(digits, text.len() as u8)
            }
        }
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        match self {
            Element::Bytes(bytes) => parse_integer(bytes),
            Element::Integer(value) => Some(value),
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.text().to_vec()
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Element<'a> {
        Element::Bytes(bytes)
    }
}

impl From<i64> for Element<'_> {
    #[inline]
    fn from(value: i64) -> Self {
        Element::Integer(value)
    }
}

impl Ord for Element<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.text().cmp(&other.text())
    }
}

impl PartialOrd for Element<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        *self.text() == *other.text()
    }
}

impl Eq for Element<'_> {}

impl Hash for Element<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text().hash(state);
    }
}

/// An element's bytes, with an integer's digits on the stack.
#[derive(Clone, Copy, Debug)]
pub enum ElementText<'a> {
    Borrowed(&'a [u8]),
    Digits([u8; 20], u8),
}

impl Deref for ElementText<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            ElementText::Borrowed(bytes) => bytes,
            ElementText::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for ElementText<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Text prepared for comparing with many elements.
#[derive(Clone, Copy, Debug)]
pub struct Needle<'a> {
    text: &'a [u8],
    integer: Option<i64>,
}

impl<'a> Needle<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Needle<'a> {
        Needle { text, integer: parse_integer(text) }
    }

    #[inline]
    pub fn matches(self, element: Element) -> bool {
        match element {
            // Names tend to share their beginning, so the last byte saves most calls to compare the rest.
            Element::Bytes(bytes) => bytes.last() == self.text.last() && bytes == self.text,
            Element::Integer(value) => self.integer == Some(value),
        }
    }
}

/// An iterator over one of the two forms of a collection.
#[derive(Clone)]
pub(super) enum Either<S, B> {
    Small(S),
    Big(B),
}

impl<S: Iterator, B: Iterator<Item = S::Item>> Iterator for Either<S, B> {
    type Item = S::Item;

    #[inline]
    fn next(&mut self) -> Option<S::Item> {
        match self {
            Either::Small(items) => items.next(),
            Either::Big(items) => items.next(),
        }
    }
}

impl<S: DoubleEndedIterator, B: DoubleEndedIterator<Item = S::Item>> DoubleEndedIterator for Either<S, B> {
    #[inline]
    fn next_back(&mut self) -> Option<S::Item> {
        match self {
            Either::Small(items) => items.next_back(),
            Either::Big(items) => items.next_back(),
        }
    }
}
