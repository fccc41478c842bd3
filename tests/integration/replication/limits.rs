//! Replicas that cannot keep up.

use super::*;

const TIGHT: &str = "client-output-buffer-limit replica 256kb 0 0";

#[test]
fn a_stopped_replica_is_buffered_to_the_limit_and_then_dropped() {
    node(1).with("client-output-buffer-limit replica 2mb 0 0").on_1_and_4_shards(|master| {
        let [stopped, running] = [node(1), node(1)].map(|spec| replica_of(&master, spec));
        master.connect().check("WAIT 2 0", "2");
        stopped.signal(Signal::Stop);
        let mut client = master.connect();
        wait_until("the replica is dropped", || {
            client.pipeline((0..50).map(|key| request!["SET", key, "x".repeat(10_000)]));
            client.run("WAIT 1 0");
            master.info("connected_slaves") == "1"
        });
        assert!(master.log().contains("client-output-buffer-limit"));
        stopped.signal(Signal::Continue);
        wait_until("the replica is back", || master.info("sync_full") == "3");
        for replica in [&stopped, &running] {
            wait_until_caught_up(&master, replica);
            assert_same_data(&master, replica);
        }
    });
}

#[test]
fn a_value_larger_than_the_limit_passes_in_a_snapshot_and_in_the_stream() {
    let master = node(4).with(TIGHT).start();
    master.run(request!["SET", "first", "x".repeat(8 << 20)]);
    let replica = replica_of(&master, node(1));
    let mut client = master.connect();
    client.check("WAIT 1 0", "1");
    client.pipeline([request!["SET", "second", "y".repeat(8 << 20)], request!["WAIT", 1, 0]]);
    assert_same_data(&master, &replica);
    assert_syncs(&master, 1, 0);
}

#[test]
fn a_full_sync_finishes_although_the_writes_meanwhile_exceed_the_limit() {
    let master = node(4).with(TIGHT).start();
    master.run("DEBUG POPULATE 60000 key 200");
    let replica = node(1).start();
    follow(&replica, master.port);
    let (mut client, mut written) = (master.connect(), 0);
    wait_until("the link is up", || {
        let is_transferring = master.info("slave0").contains("send_bulk");
        if is_transferring && written < 20 {
            client.pipeline((0..30).map(|key| request!["SET", key, "x".repeat(10_000)]));
            written += 1;
        }
        replica.info("master_link_status") == "up"
    });
    wait_until_caught_up(&master, &replica);
    assert_syncs(&master, 1, 0);
    assert_eq!(replica.run("DBSIZE"), master.run("DBSIZE"));
}

#[test]
fn silence_ends_the_link_at_either_end() {
    let quick = || node(1).with("repl-timeout 3").with("repl-ping-replica-period 1");
    let (first, second) = (quick().start(), quick().start());
    let (silent_replica, patient_replica) = (replica_of(&first, quick()), replica_of(&second, quick()));
    silent_replica.signal(Signal::Stop);
    second.signal(Signal::Stop);
    wait_until("the master drops its replica", || first.info("connected_slaves") == "0");
    wait_until("the replica drops its master", || patient_replica.info("master_link_status") == "down");
}
