//! Why the tool stops.

use crate::client;

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{address}: {source}")]
    Node { address: String, source: client::Error },
    /// A request that the tool will not carry out, or a step that did not work.
    #[error("{0}")]
    Failed(String),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// The message without the node's address.
    pub fn cause(&self) -> String {
        match self {
            Self::Node { source, .. } => source.to_string(),
            _ => self.to_string(),
        }
    }

    /// Whether a node answered with an error that contains `text`.
    pub fn is_refusal(&self, text: &str) -> bool {
        matches!(self, Self::Node { source: client::Error::Refused(message), .. } if message.contains(text))
    }
}

/// An [`Error::Failed`] with a formatted reason.
macro_rules! failure {
    ($($reason:tt)+) => {
        $crate::tools::admin::error::Error::Failed(format!($($reason)+))
    };
}

/// Returns a [`failure`] unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($reason:tt)+) => {
        if !$condition {
            return Err($crate::tools::admin::error::failure!($($reason)+));
        }
    };
}

pub(super) use {ensure, failure};
