//! A snapshot without keys, as `redis-cli --functions-rdb` asks for with `REPLCONF rdb-filter-only`.

use crate::command::{Error, Result};
use crate::engine::context::Node;
use crate::engine::state::report::REDIS_VERSION;
use crate::persistence::rdb::{Header, Usage, WriteOptions, Writer};
use crate::replication::machine::RdbFilter;
use crate::resp::Reply;

/// The value of `rdb-filter-only`: what to keep, separated by spaces.
pub(crate) fn parse_filter(text: &[u8]) -> Result<RdbFilter> {
    let mut names = text.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
    names.try_fold(RdbFilter::Nothing, |_, name| match name.eq_ignore_ascii_case(b"functions") {
        true => Ok(RdbFilter::Functions),
        false => Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", name, "")),
    })
}

/// Writes it as a full sync's payload. With no keys in it, it needs no shard and waits for no other snapshot.
pub(crate) fn write(node: &Node, filter: RdbFilter, reply: &mut Reply) {
    let (config, mut header, mut rdb) = (node.config(), Header::default(), Vec::new());
    header.add("redis-ver", REDIS_VERSION);
    if filter == RdbFilter::Functions {
        header.functions =
            node.scripts.catalog.libraries().iter().map(|library| library.code.clone()).collect();
    }
    let options = WriteOptions {
        compresses: config.rdbcompression,
        has_checksum: config.rdbchecksum,
        usage: Usage::Nothing,
    };
    Writer::new(&mut rdb, &header, options).finish().expect("writing to memory cannot fail");
    reply.raw(format!("${}\r\n", rdb.len()).as_bytes());
    reply.raw(&rdb);
}
