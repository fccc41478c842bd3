//! The node's command line: `[FILE] [--directive value ...] [--sentinel]`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::reader::{Reader, shown};
use super::syntax::Word;
use super::{Error, NodeConfig, Origin, encoding};
use crate::base::words;

const SENTINEL_PORT: u16 = 26379;

impl NodeConfig {
    /// Reads the arguments after the program's name. Options override the file; `-` is standard input.
    ///
    /// Gives what could be read along with all mistakes, and fails only if nothing could be.
    pub fn read(
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<(NodeConfig, Vec<Error>), Error> {
        let arguments: Vec<Word> = arguments.into_iter().map(|argument| argument.into().into_vec()).collect();
        let CommandLine { file, sentinel_mode, options } = CommandLine::parse(&arguments)?;

        let mut reader = Reader::new(sentinel_mode);
        if let Some(path) = file {
            let unreadable = |cause| Error::Unreadable { path: path.into(), cause };
            if path == Path::new("-") {
                let text = encoding::read_text_from(std::io::stdin()).map_err(unreadable)?;
                reader.read_text(&text, Path::new("stdin"));
            } else {
                reader.read_file(path)?;
                reader.config.source.file = Some(std::path::absolute(path).map_err(unreadable)?);
            }
        }
        for option in options {
            reader.apply(option, Origin::CommandLine);
        }

        let Reader { mut config, mut mistakes, .. } = reader;
        if let Err(cause) = config.resolve_dir() {
            let dir = shown(&config.dir);
            mistakes
                .push(Error::Invalid(format!("cannot use dir {dir}: {cause}; create it or choose another")));
        }
        mistakes.extend(config.conflict().map(|reason| Error::Invalid(reason.into())));
        Ok((config, mistakes))
    }

    fn conflict(&self) -> Option<&'static str> {
        let source = &self.source;
        if source.sentinel_mode && source.file.is_none() {
            Some("a sentinel keeps its state in its configuration file: name one, as in `FILE --sentinel`")
        } else if source.sentinel_mode && self.cluster_enabled {
            Some("a sentinel cannot have `cluster-enabled yes`")
        } else if self.cluster_enabled && self.replicaof.is_some() {
            Some("replicaof is not allowed with `cluster-enabled yes`; use CLUSTER REPLICATE")
        } else if self.aclfile.is_some() && !source.user_lines.is_empty() {
            Some("users are defined both by aclfile and by user lines; keep only one of the two")
        } else if (self.bind.is_empty() || (self.port == 0 && self.tls_port == 0))
            && self.unixsocket.is_none()
        {
            Some("nothing to listen on; set bind and port, tls-port or unixsocket")
        } else {
            None
        }
    }
}

impl Reader {
    pub fn new(sentinel_mode: bool) -> Reader {
        let mut reader = Reader::default();
        if sentinel_mode {
            reader.config.source.sentinel_mode = true;
            reader.config.port = SENTINEL_PORT;
            reader.config.protected_mode = false;
            reader.config.shards = Some(1);
        }
        reader
    }
}

#[derive(Default)]
struct CommandLine<'a> {
    file: Option<&'a Path>,
    sentinel_mode: bool,
    /// Each is a name and its values, like a line of the file.
    options: Vec<Vec<Word>>,
}

impl<'a> CommandLine<'a> {
    fn parse(mut rest: &'a [Word]) -> Result<CommandLine<'a>, Error> {
        let mistake = |reason: &str| Error::Line { origin: Origin::CommandLine, reason: reason.into() };
        let mut parsed = CommandLine::default();
        while let [argument, after @ ..] = rest {
            rest = after;
            let Some(option) = argument.strip_prefix(b"--") else {
                if let Some(first) = parsed.file.replace(Path::new(OsStr::from_bytes(argument))) {
                    return Err(mistake(&format!(
                        "{first:?} is not a command (see --help), and there is more than one file; \
                         write options as --directive value"
                    )));
                }
                continue;
            };
            let mut line = match option.iter().position(|byte| b"= ".contains(byte)) {
                Some(at) if option[at] == b'=' => vec![option[..at].to_vec(), option[at + 1..].to_vec()],
                _ => words::split(option).map_err(|error| mistake(&error.to_string()))?,
            };
            let mut count = rest.iter().take_while(|word| !word.starts_with(b"--")).count();
            match &line[..] {
                // One word after `--sentinel` is the file; a sentinel line has at least two.
                [name] if name == b"sentinel" && count < 2 => {
                    parsed.sentinel_mode = true;
                    continue;
                }
                [name] if name == b"save" && count == 0 => line.push(Word::new()),
                // A name needs a value, so one that starts with dashes is taken as it is.
                [_] if count == 0 => count = rest.len().min(1),
                _ => {}
            }
            line.extend_from_slice(&rest[..count]);
            rest = &rest[count..];
            parsed.options.push(line);
        }
        Ok(parsed)
    }
}
