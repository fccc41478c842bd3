//! A backup that an operator puts in place of a watched master's snapshot wins over the replica's data.

use std::fs;

use super::*;

#[test]
fn a_restored_master_stays_the_master() {
    for (servers, is_empty) in
        [([RINGSHARD, Kind::Ringshard(4)], false), ([Kind::Ringshard(4), RINGSHARD], true)]
    {
        let mut deployment = Deployment::start(&servers, &[RINGSHARD]);
        if !is_empty {
            deployment.write_everywhere(0, "old");
        }
        let path = deployment.servers[0].path("dump.rdb");
        deployment.servers[0].run("SAVE");
        let backup = fs::read(&path).unwrap();
        deployment.write_everywhere(0, "new");
        deployment.servers[0].run("SAVE");
        deployment.servers[0].kill();
        fs::write(&path, backup).unwrap();
        deployment.servers[0].restart();
        assert!(deployment.servers[0].log().contains("restored on purpose"));
        deployment.write_everywhere(0, "later");
        let expected = if is_empty { "[nil, nil]" } else { "['kept', nil]" };
        for server in &deployment.servers {
            assert_eq!(ask(server, "MGET old new").to_string(), expected);
        }
        assert_eq!(master_field(&deployment.sentinels[0], "config-epoch"), "0");
    }
}
