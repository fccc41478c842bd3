//! The journal that takes a burst of saves in place of nodes.conf.

use super::*;

#[test]
fn every_answered_step_of_a_reshard_survives_a_kill_or_a_shutdown() {
    let mut cluster = Cluster::of([ONE, ONE]);
    let (target, mut marked) = (cluster[1].id(), 0);
    for is_killed in [true, false] {
        let (mut source, journal) = (cluster[0].connect(), cluster[0].path("nodes.conf.journal"));
        while !journal.exists() {
            source.run(request!["CLUSTER", "SETSLOT", marked, "MIGRATING", target]);
            marked += 1;
        }
        if is_killed {
            cluster[0].kill();
        } else {
            cluster[0].terminate().success();
            let saved = std::fs::read_to_string(cluster[0].path("nodes.conf")).unwrap();
            assert_eq!(saved.matches("->-").count(), marked);
        }
        cluster[0].restart();
        assert_eq!(cluster[0].connect().text("CLUSTER NODES").matches("->-").count(), marked);
    }
}

#[test]
fn a_stored_journal_counts_unless_its_nodes_conf_was_edited_or_removed() {
    let saved = include_str!("../stored_formats/0.2/journaled-nodes.conf");
    let journal = include_str!("../stored_formats/0.2/journaled-nodes.conf.journal");
    for (file, slots) in
        [(saved.to_owned(), "19"), (saved.replace(" 0-15", " 0-4"), "5"), (String::new(), "0")]
    {
        let spec = Spec::from(ONE).with("cluster-enabled yes");
        let node = spec.file("nodes.conf", file).file("nodes.conf.journal", journal).start();
        assert_eq!(cluster_info(&node, "cluster_slots_assigned"), slots);
        assert!(!node.path("nodes.conf.journal").exists());
    }
}
