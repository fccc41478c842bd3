//! The append-only log: a manifest, a base that is a snapshot or commands, and files of the commands since.

mod base;
pub mod closing;
mod manifest;
mod reader;

pub use base::BaseWriter;
pub use manifest::{AofFile, Manifest, ManifestError};
pub use reader::{Batch, Ending, Next, Reader};

#[doc(hidden)]
pub use AofFile as Part;
