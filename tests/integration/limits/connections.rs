//! The limits on how many connections there are and how long they last.

use std::io::{Read, Write};
use std::ops::Range;
use std::os::unix::process::CommandExt;

use crate::monitoring::info_number;
use crate::support::*;

pub fn with_descriptors(soft: u64, hard: u64) -> Spec {
    with_inherited_descriptors(soft, hard, 0..0)
}

fn with_inherited_descriptors(soft: u64, hard: u64, inherited: Range<i32>) -> Spec {
    Server::ringshard(1).adjust(move |command| {
        let limit = libc::rlimit { rlim_cur: soft, rlim_max: hard };
        let inherited = inherited.clone();
        // SAFETY: these are plain system calls, which a forked child may make.
        unsafe {
            command.pre_exec(move || {
                // Without CAP_SYS_RESOURCE not even root can raise the hard limit again.
                libc::prctl(libc::PR_CAPBSET_DROP, 24);
                inherited.clone().for_each(|fd| _ = libc::dup2(0, fd));
                libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
                Ok(())
            });
        }
    })
}

/// Connects `count` clients that are all served, once those before have gone.
fn crowd(server: &Server, count: usize) -> Vec<Connection> {
    let served = || Some(server.connect()).take_if(|it| it.client.run(&request!["PING"]).is_ok());
    (0..count).map(|_| wait_for("a client is admitted", served)).collect()
}

#[test]
fn one_client_too_many_is_told_so() {
    Server::ringshard(1).with("maxclients 5").on_1_and_4_shards(|server| {
        let mut clients = crowd(&server, 5);
        clients[0].run("CONFIG RESETSTAT");
        let mut extra = server.connect();
        extra.expect("-ERR max number of clients reached");
        extra.expect_closed();
        assert_eq!(clients[0].info("rejected_connections"), "1");
        clients.pop();
        clients.extend(crowd(&server, 1));
        clients[0].run("CONFIG SET maxclients 6");
        server.run("PING");
    });
}

#[test]
fn the_descriptor_limit_is_raised_or_maxclients_is_fitted_to_it() {
    with_descriptors(50, 1000).with("maxclients 200").on_1_and_4_shards(|server| {
        assert_eq!(crowd(&server, 200)[0].info("maxclients"), "200");
    });
    with_descriptors(200, 200).on_1_and_4_shards(|server| {
        let capacity = info_number(&mut server.connect(), "maxclients") as usize;
        assert!(
            (50..200).contains(&capacity)
                && server.log().contains(&format!("maxclients is lowered to {capacity}"))
        );
        let mut clients = crowd(&server, capacity);
        server.connect().expect("-ERR max number of clients reached");
        clients[0].check("SAVE", "OK");
        clients[0].fails("CONFIG SET maxclients 500", &format!("try with {capacity}"));
    });
    with_descriptors(40, 40).spawn().finish().failure("ulimit -n");
}

#[test]
fn running_out_of_descriptors_is_survived() {
    // The inherited ones take more than the node has set aside, so descriptors run out before `maxclients`.
    with_inherited_descriptors(200, 200, 100..195).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        wait_until("no other descriptor will come free", || client.info("connected_clients") == "1");
        let mut waiting: Vec<_> = (0..110).map(|_| server.connect()).collect();
        wait_until("the cause is logged", || server.log().contains("Too many open files"));
        client.check("SET key value", "OK");
        client.check("SAVE", "OK");
        for mut next in waiting.drain(..) {
            next.check("GET key", "'value'");
        }
    });
}

#[test]
fn timeout_closes_only_idle_clients() {
    on_1_and_4_shards(|server| {
        let [mut active, mut idle, mut blocked, mut subscriber] = [(); 4].map(|()| server.connect());
        subscriber.run("SUBSCRIBE channel");
        blocked.send("BLPOP list 0");
        idle.run("CONFIG SET timeout 4");
        wait_until("the idle client has gone", || active.info("connected_clients") == "3");
        idle.expect_closed();
        active.pipeline(["RPUSH list item", "PUBLISH channel news"]);
        blocked.expect("['list', 'item']");
        subscriber.expect("['message', 'channel', 'news']");
        // Its time starts again when it is served.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        blocked.check("PING", "PONG");
    });
}

#[test]
fn timeout_spares_a_client_that_reads_slowly() {
    let server = Server::ringshard(1).with("timeout 4").start();
    server.run("SETRANGE key 39999999 x");
    let mut stream = std::net::TcpStream::connect(server.address()).unwrap();
    stream.write_all(b"GET key\r\n").unwrap();
    let mut piece = vec![0; 1_000_000];
    for _ in 0..40 {
        stream.read_exact(&mut piece).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(175));
    }
}

#[test]
fn tcp_keepalive_sets_the_timer_of_new_connections() {
    let server = Server::ringshard(2).start();
    let timers = |setting: &str| {
        server.run(format!("CONFIG SET tcp-keepalive {setting}"));
        let mut client = server.connect();
        let line = client.text("CLIENT INFO");
        let peer = line.split(' ').find_map(|field| field.strip_prefix("addr=")).unwrap();
        let filter = ["-tnoH", "src", &server.address(), "dst", peer];
        wait_for("the reply is acknowledged", || {
            Some(run(tool("ss").args(filter)).success()).filter(|it| !it.contains("(on,"))
        })
    };
    let (on, off) = (timers("630"), timers("0"));
    assert!(
        on.contains("timer:(keepalive,10min") && off.contains("ESTAB") && !off.contains("timer"),
        "{on}{off}"
    );
}
