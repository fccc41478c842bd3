//! Bad surroundings stop start-up with one message that names the cause and the remedy.

use std::io;
use std::os::unix::process::CommandExt;

use crate::support::*;

/// Requires that a node fails to start, after `prepare` has run in its process, with one line that has these texts.
fn refuses(prepare: fn() -> i32, cause: &str, remedy: &str) {
    let spec = Server::ringshard(8).adjust(move |command| {
        // SAFETY: the preparations only make system calls.
        unsafe {
            command.pre_exec(move || if prepare() < 0 { Err(io::Error::last_os_error()) } else { Ok(()) })
        };
    });
    let output = spec.spawn().finish().failure(cause);
    assert!(output.contains(remedy) && output.lines().count() == 1, "{output}");
}

#[test]
fn a_port_in_use() {
    let first = Server::ringshard(1).start();
    let output = run(ringshard().args(["--port", &first.port.to_string()])).failure("Address already in use");
    assert!(output.contains(&first.port.to_string()) && output.contains("--port"), "{output}");
}

#[test]
fn a_port_that_is_freed_in_a_moment_is_waited_for() {
    let mut server = Server::ringshard(1).start();
    for _ in 0..10 {
        // Unlike `restart`, this does not wait for the killed server's rings to let go of its port.
        server.process.kill();
        server.process = Process::spawn(ringshard().args(["--port", &server.port.to_string(), "--save", ""]));
        server.wait_until_ready();
    }
}

#[test]
fn an_old_kernel() {
    // This personality makes `uname` report Linux 2.6.
    const UNAME26: libc::c_ulong = 0x0020000;
    // SAFETY: the call takes no pointer.
    refuses(|| unsafe { libc::personality(UNAME26) }, "this kernel is 2.6", "Linux 6.1 or newer");
}

#[test]
fn io_uring_refused_by_seccomp() {
    fn refuse_io_uring() -> i32 {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_io_uring_setup as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the program outlives the call, which copies it.
        unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program)
        }
    }
    refuses(refuse_io_uring, "seccomp", "allow io_uring_setup");
}

#[test]
fn too_little_locked_memory() {
    fn limit_to<const KIB: u64>() -> i32 {
        const CAP_IPC_LOCK: libc::c_ulong = 14;
        let limit = libc::rlimit { rlim_cur: KIB * 1024, rlim_max: KIB * 1024 };
        // SAFETY: the pointer is to a live value. Only root has the capability, and only root can drop it.
        unsafe {
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_IPC_LOCK, 0, 0, 0);
            libc::setrlimit(libc::RLIMIT_MEMLOCK, &limit)
        }
    }
    refuses(limit_to::<64>, "too little locked memory", "ulimit -l");
    refuses(limit_to::<600>, "too little locked memory", "ulimit -l");
}

#[test]
fn a_cpu_that_is_not_allowed() {
    Server::ringshard(1).with("cpus 1000").spawn().finish().failure("CPU 1000");
}

#[test]
fn chosen_cpus_pin_the_cores() {
    let cpu = core_affinity::get_core_ids().unwrap()[0].id;
    let server = Server::ringshard(2).with(&format!("cpus {cpu}")).start();
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.pid())).unwrap();
    let statuses: Vec<_> =
        threads.flat_map(|thread| std::fs::read_to_string(thread?.path().join("status"))).collect();
    for core in ["control", "shard-0", "shard-1"] {
        let is_pinned = |status: &String| {
            status.contains(&format!("Name:\t{core}\n"))
                && status.contains(&format!("Cpus_allowed_list:\t{cpu}\n"))
        };
        assert!(statuses.iter().any(is_pinned), "{core}");
    }
}
