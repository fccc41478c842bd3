//! Seeing inside a node: `INFO`, the slow log, the latency monitor, `MEMORY` and the HTTP port.

mod http;
mod info;
mod slow;

use crate::support::*;

/// A numeric field of `INFO`.
#[track_caller]
pub fn info_number(connection: &mut Connection, field: &str) -> f64 {
    let text = connection.info(field);
    text.parse().unwrap_or_else(|_| panic!("{field} is {text:?}"))
}

/// One number of a field such as `cmdstat_get:calls=1,usec=2`.
#[track_caller]
pub fn part(connection: &mut Connection, field: &str, name: &str) -> f64 {
    let text = connection.info(field);
    let value = text.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='));
    value.and_then(|value| value.parse().ok()).unwrap_or_else(|| panic!("no {name} in {field}:{text}"))
}
