//! `cluster up`: starting, using, stopping and resuming a local cluster.

use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::{fs, io};

use tempfile::TempDir;

use super::*;

const NOBODY: u32 = 65_534;
const MEMLOCK_BYTES: u64 = 8 << 20;

const REDIS_PY_SESSION: &str = "
import sys, redis
cluster = redis.RedisCluster(host='127.0.0.1', port=int(sys.argv[1]), socket_timeout=60)
pipeline = cluster.pipeline()
for number in range(100):
    pipeline.set(f'key:{number}', number)
pipeline.execute()
assert cluster.mget_nonatomic([f'key:{number}' for number in range(100)]) == [b'%d' % n for n in range(100)]
print(cluster.get('foo').decode(), len(cluster.get_primaries()), len(cluster.get_replicas()))
";

fn up(folder: &Path, arguments: &str) -> Command {
    let mut command = ringshard();
    command.current_dir(folder).args(["cluster", "up"]).args(arguments.split_whitespace());
    command
}

#[track_caller]
fn ready(mut command: Command) -> Process {
    let mut process = Process::spawn(&mut command);
    process.wait_for_output("Ready.");
    process
}

#[track_caller]
fn interrupt(mut process: Process) {
    let nodes = node_pids(&process);
    process.signal(Signal::Interrupt);
    assert!(process.finish().success().contains("Stopped."));
    assert!(
        nodes.iter().all(|pid| !Path::new(&format!("/proc/{pid}")).exists()),
        "a node outlived the command"
    );
}

fn node_pids(process: &Process) -> Vec<u32> {
    let output = process.output();
    output.split(" pid ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse().unwrap()).collect()
}

#[test]
fn stock_clients_use_it_and_it_survives_a_kill_and_resumes() {
    let (folder, ports) = (TempDir::new().unwrap(), Ports::reserve(6));
    let port = ports.first();
    let cli = |port: u16, command: &str| redis_cli(&format!("-c -p {port} {command}")).output();
    let mut cluster = ready(up(folder.path(), &format!("--port {port} -- --cluster-node-timeout 3000")));
    assert!(cluster.output().contains(&format!("redis-cli -c -p {port}")));
    assert_eq!((cli(port, "set foo far"), cli(port, "set date near")), ("OK\n".into(), "OK\n".into()));
    assert_eq!(run(python().args(["-c", REDIS_PY_SESSION, &port.to_string()])).success(), "far 3 3\n");
    redis_cli(&format!("--cluster check 127.0.0.1:{port}")).success();
    run(&mut up(folder.path(), "")).failure("already running");

    let mut replica = Connection::open(&format!("127.0.0.1:{}", port + 3));
    replica.run("READONLY");
    replica.eventually("GET date", "'near'");
    Signal::Kill.send_to(node_pids(&cluster)[0]);
    cluster.wait_for_output("has ended");
    wait_until("a replica has taken over", || cli(port + 1, "append date er") == "6\n");
    let id = cli(port + 1, "cluster myid");
    interrupt(cluster);

    run(&mut up(folder.path(), "--masters 4")).failure("has --masters 3");
    let cluster = ready(up(folder.path(), ""));
    assert!(cluster.output().starts_with("Resuming"));
    assert_eq!(cli(port + 1, "cluster myid"), id);
    assert_eq!((cli(port, "get foo"), cli(port, "get date")), ("far\n".into(), "nearer\n".into()));
    interrupt(cluster);
    assert!(folder.path().join(format!("ringshard-cluster/{port}/nodes.conf")).exists());
}

#[test]
fn six_nodes_of_two_shards_fit_an_ordinary_users_locked_memory() {
    let (folder, ports) = (TempDir::new().unwrap(), Ports::reserve(6));
    // The other user may not be able to reach the build folder.
    let program = folder.path().join("ringshard");
    run(Command::new("cp").arg(ringshard().get_program()).arg(&program)).success();
    let mut command = Command::new(program);
    command.current_dir(folder.path()).args([
        "cluster",
        "up",
        "--shards",
        "2",
        "--port",
        &ports.first().to_string(),
    ]);
    if std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY)).is_ok() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let limit = libc::rlimit { rlim_cur: MEMLOCK_BYTES, rlim_max: MEMLOCK_BYTES };
    // SAFETY: between fork and exec the closure makes one system call, with a pointer to its own copy of the limit.
    unsafe {
        command.pre_exec(move || match libc::setrlimit(libc::RLIMIT_MEMLOCK, &limit) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        });
    }
    let cluster = ready(command);
    for pid in node_pids(&cluster) {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        assert!(status.contains("CapEff:\t0000000000000000"), "the node is privileged:\n{status}");
    }
    assert_eq!(redis_cli(&format!("-c -p {} set foo 1", ports.first())).success(), "OK\n");
    interrupt(cluster);
}

#[test]
fn the_shape_and_the_directives_can_be_chosen_and_nodes_die_with_the_command() {
    let (folder, ports) = (TempDir::new().unwrap(), Ports::reserve(2));
    let port = ports.first();
    let mut cluster = ready(up(
        folder.path(),
        &format!("--port {port} --masters 2 --replicas 0 --dir data -- --requirepass pw"),
    ));
    assert_eq!(cluster.output().matches("master of 8192 slots").count(), 2);
    Connection::open(&format!("127.0.0.1:{port}")).fails("PING", "NOAUTH");
    assert!(folder.path().join("data/cluster.json").exists());
    cluster.kill();
    wait_until("the nodes have ended", || ports.are_free());
}

#[test]
fn trouble_at_the_start_is_named_and_leaves_nothing_running() {
    let (folder, ports) = (TempDir::new().unwrap(), Ports::reserve(2));
    let small = format!("--port {} --masters 2 --replicas 0", ports.first());
    run(&mut up(folder.path(), &format!("{small} -- --maxmemory lots"))).failure("maxmemory");
    run(&mut up(folder.path(), "--port 60000")).failure("too high");
    assert!(ports.are_free());
    let _squatter = TcpListener::bind(("127.0.0.1", ports.first() + 1)).unwrap();
    run(&mut up(folder.path(), &small)).failure(&format!("cannot use port {}", ports.first() + 1));
    fs::write(folder.path().join("ringshard-cluster/cluster.json"), "{").unwrap();
    run(&mut up(folder.path(), &small)).failure("cluster.json is damaged");
}
