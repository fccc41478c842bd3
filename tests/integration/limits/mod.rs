//! What happens at each limit on memory and on clients.

mod buffers;
mod bursts;
mod client_memory;
mod compaction;
mod connections;
mod eviction;
mod full;
mod overhead;

use crate::monitoring::info_number;
use crate::support::*;

/// The memory that counts towards `maxmemory`.
fn counted(client: &mut Connection) -> f64 {
    let info = client.run("INFO memory");
    let field = |name| info.info_field(name).unwrap().parse::<f64>().unwrap();
    field("used_memory") - field("mem_not_counted_for_evict")
}

/// Sets `maxmemory` this far above what is in use, and returns it.
pub fn set_headroom(client: &mut Connection, bytes: f64) -> f64 {
    let limit = counted(client) + bytes;
    client.run(format!("CONFIG SET maxmemory {limit}"));
    assert_eq!(info_number(client, "maxmemory"), limit);
    limit
}
