//! What can be wrong with saved data, and where.

use std::io;

use crate::base::user_data;

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}{}: {problem}", self.key_text())]
pub struct Error {
    pub offset: u64,
    /// The key whose value was being read.
    pub key: Option<Box<[u8]>>,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("damaged data: {0}")]
    Damaged(&'static str),
    /// The data may be sound, but this server cannot take it.
    #[error("{0}")]
    Refused(String),
}

impl Error {
    pub fn new(offset: u64, problem: Problem) -> Error {
        Error { offset, key: None, problem }
    }

    pub fn in_key(self, key: &[u8]) -> Error {
        const SHOWN_BYTES: usize = 128;
        Error { key: Some(key[..key.len().min(SHOWN_BYTES)].into()), ..self }
    }

    fn key_text(&self) -> String {
        self.key
            .as_ref()
            .map(|key| format!(", key \"{}\"", user_data::for_log(key.escape_ascii())))
            .unwrap_or_default()
    }
}
