//! Taking over from Redis 7.0, Redis 8 and Valkey 9, and handing back to them.

mod introspection;

use crate::support::*;

#[test]
fn the_installed_peers_are_the_versions_that_the_readme_names() {
    for (spec, field, version) in [
        (Server::redis(), "redis_version", "7.0."),
        (Server::redis_8_2(), "redis_version", "8.2."),
        (Server::redis_8_6(), "redis_version", "8.6."),
        (Server::valkey(), "valkey_version", "9.1."),
    ] {
        let found = spec.start().info(field);
        assert!(found.starts_with(version), "{found} is not {version}");
    }
}
