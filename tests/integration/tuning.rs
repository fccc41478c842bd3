//! `ringshard tune` and `tuning/isolate-cores`, on mock trees of `/proc` and `/sys`.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use serde_json::Value as Json;
use tempfile::TempDir;

use crate::support::*;

const LIMITS: &str = "proc/self/limits";
const STATUS: &str = "proc/self/status";
const IO_URING: &str = "proc/sys/kernel/io_uring_disabled";
const GOVERNOR: &str = "sys/devices/system/cpu/cpu2/cpufreq/scaling_governor";
const INTERRUPT: &str = "proc/irq/41/smp_affinity_list";
const RECORD: &str = "run/ringshard-isolate-cores";

/// A host with nothing to change for a node on CPUs 0-3.
const TUNED: [(&str, &str); 26] = [
    ("proc/sys/kernel/osrelease", "6.12.0-1-amd64"),
    (IO_URING, "0"),
    ("proc/sys/kernel/io_uring_group", "77"),
    (LIMITS, "Max open files  1024  524288  files\nMax locked memory  8388608  8388608  bytes"),
    (STATUS, "Gid:\t5\t5\t5\t5\nGroups:\t6 7\nCapEff:\t0000000000000000\nCpus_allowed_list:\t0-3"),
    ("proc/sys/net/core/somaxconn", "65535"),
    ("proc/sys/net/ipv4/tcp_max_syn_backlog", "8192"),
    ("proc/sys/net/ipv4/tcp_slow_start_after_idle", "0"),
    ("proc/sys/vm/swappiness", "0"),
    ("proc/1/comm", "systemd"),
    ("proc/irq/default_smp_affinity", "ff,ffffffff"),
    ("proc/irq/40/smp_affinity_list", "0"),
    (INTERRUPT, "4-5"),
    ("sys/kernel/mm/transparent_hugepage/enabled", "always [madvise] never"),
    ("sys/kernel/mm/transparent_hugepage/defrag", "always [defer] madvise never"),
    ("sys/devices/system/cpu/online", "0-39"),
    ("sys/devices/system/cpu/cpu0/cpufreq/scaling_governor", "powersave"),
    (GOVERNOR, "performance"),
    ("sys/devices/system/node/node0/cpulist", "0-19"),
    ("sys/devices/system/node/node1/cpulist", "20-39"),
    ("sys/devices/virtual/workqueue/cpumask", "ff,ffffffff"),
    ("sys/class/net/eth0/device/msi_irqs/40", "msix"),
    ("sys/class/net/eth0/device/msi_irqs/41", "msix"),
    ("sys/class/net/eth0/device/numa_node", "0"),
    ("sys/fs/cgroup/system.slice/cpuset.cpus", ""),
    ("run/other", ""),
];

struct Tree {
    root: TempDir,
    files: BTreeMap<&'static str, String>,
}

impl Tree {
    fn with(changes: &[(&'static str, &str)]) -> Tree {
        let files = TUNED.iter().chain(changes).map(|(path, text)| (*path, format!("{text}\n"))).collect();
        let tree = Tree { root: TempDir::new().unwrap(), files };
        for (path, text) in &tree.files {
            let path = tree.root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        tree
    }

    /// The files that are no longer as they were made.
    fn changed(&self) -> Vec<(&str, String)> {
        let now =
            self.files.keys().map(|&path| (path, fs::read_to_string(self.root.path().join(path)).unwrap()));
        now.filter(|(path, text)| self.files[path] != *text)
            .map(|(path, text)| (path, text.trim().into()))
            .collect()
    }

    fn tune(&self, arguments: &str) -> Finished {
        run(ringshard().args(["tune", "--root"]).arg(self.root.path()).args(arguments.split_whitespace()))
    }

    fn isolate(&self, arguments: &str) -> Finished {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tuning/isolate-cores"));
        run(script.arg("--root").arg(self.root.path()).args(arguments.split_whitespace()))
    }
}

fn findings(finished: &Finished) -> Vec<Json> {
    let document: Json = serde_json::from_str(&finished.stdout).unwrap();
    assert_eq!(document["ok"], finished.status.success());
    document["findings"].as_array().unwrap().clone()
}

#[test]
fn each_fault_of_a_host_is_found_alone_and_has_its_remedy() {
    let limits =
        |files: u32, locked: u32| format!("Max open files 1 {files}\nMax locked memory {locked} unlimited");
    for (file, text, verdict, remedy) in [
        ("proc/sys/kernel/osrelease", "5.15.0", "blocker", "6.1 or newer"),
        (IO_URING, "2", "blocker", "io_uring_disabled=2"),
        (IO_URING, "1", "blocker", "io_uring_group"),
        (LIMITS, &limits(65536, 65536), "blocker", "3200 KiB"),
        (LIMITS, &limits(65536, 2 << 20), "change", "ulimit -l"),
        (LIMITS, &limits(4096, 8 << 20), "change", "LimitNOFILE"),
        ("proc/sys/net/core/somaxconn", "128", "change", "net.core.somaxconn=8192"),
        ("proc/sys/vm/swappiness", "60", "change", "vm.swappiness=1"),
        ("sys/kernel/mm/transparent_hugepage/enabled", "always madvise [never]", "change", "write madvise"),
        ("sys/kernel/mm/transparent_hugepage/defrag", "[always] defer", "change", "write defer"),
        (GOVERNOR, "schedutil", "change", "cpupower -c 2 "),
        (INTERRUPT, "3-5", "change", "isolate-cores 1-3 "),
        ("proc/812/comm", "irqbalance", "change", "BANNED_CPULIST=1-3"),
        ("sys/class/net/eth0/device/numa_node", "1", "change", "among 20-39"),
        (STATUS, "Cpus_allowed_list:\t0,2,20", "change", "among 0-19"),
    ] {
        let tree = Tree::with(&[(file, text)]);
        let finished = tree.tune("--json");
        let faults: Vec<_> =
            findings(&finished).into_iter().filter(|finding| finding["verdict"] != "ok").collect();
        let [fault] = &faults[..] else { panic!("{file}: {faults:?}") };
        assert!(fault["verdict"] == verdict && fault["remedy"].as_str().unwrap().contains(remedy), "{fault}");
        assert_eq!(finished.status.success(), verdict != "blocker");
        assert_eq!(tree.changed(), []);
    }
}

#[test]
fn groups_capabilities_and_chosen_cpus_are_taken_into_account() {
    let privileged = "CapEff:\t000001ffffffffff\nCpus_allowed_list:\t0-3";
    for changes in [
        &[][..],
        &[(IO_URING, "1"), ("proc/sys/kernel/io_uring_group", "7")],
        &[(IO_URING, "1"), (STATUS, privileged), (LIMITS, "Max open files 1 65536\nMax locked memory 0 0")],
    ] {
        let report = Tree::with(changes).tune("").success();
        assert!(
            report.lines().count() == 12 && report.lines().all(|line| line.starts_with("ok ")),
            "{report}"
        );
    }
    let tree = Tree::with(&[]);
    assert!(
        tree.tune("--cpus 3-6")
            .success()
            .contains("1 of 2 network interrupts may run on the shards' CPUs 4-6")
    );
    tree.tune("--cpus 39-40").failure("CPU 40 is not online");
    tree.tune("--cpus some").failure("a list of CPUs");
}

#[test]
fn what_a_host_hides_or_garbles_is_unknown_and_stays_text() {
    let garbled = Tree::with(&TUNED.map(|(path, _)| (path, "\x1b[2J\n9-")));
    let report = garbled.tune("").success();
    assert!(report.matches("unknown").count() == 11 && !report.contains('\x1b'), "{report}");
    run(ringshard().args(["tune", "--root"]).arg(garbled.root.path().join("run")))
        .failure("with proc/ in it");

    // The other tests show that a node can run here.
    let here = findings(&run(ringshard().args(["tune", "--json"])));
    assert!(here[..2].iter().all(|finding| finding["verdict"] == "ok"), "{here:?}");
}

#[test]
fn isolation_is_a_dry_run_until_applied_and_can_be_reverted() {
    let tree = Tree::with(&[(GOVERNOR, "schedutil"), ("proc/812/comm", "irqbalance")]);
    let plan = tree.isolate("2-37").success();
    assert!(
        plan.contains("/proc/irq/41/smp_affinity_list: 4-5 -> 0,1,38,39") && plan.contains("irqbalance"),
        "{plan}"
    );
    assert!(tree.changed().is_empty() && !tree.root.path().join(RECORD).exists());

    tree.isolate("--apply 2-37").success();
    let isolated = [
        (INTERRUPT, "0,1,38,39"),
        ("proc/irq/default_smp_affinity", "c0,00000003"),
        (GOVERNOR, "performance"),
        ("sys/devices/virtual/workqueue/cpumask", "c0,00000003"),
        ("sys/fs/cgroup/system.slice/cpuset.cpus", "0,1,38,39"),
    ];
    let isolated = isolated.map(|(path, text)| (path, text.to_owned()));
    assert_eq!(tree.changed(), isolated);
    tree.isolate("--apply 5").failure("--revert --apply first");
    tree.isolate("--revert").success();
    assert_eq!(tree.changed(), isolated);

    tree.isolate("--revert --apply").success();
    assert_eq!(tree.changed(), []);
    tree.isolate("--revert --apply").failure("nothing to revert");
}

#[test]
fn isolation_refuses_bad_lists_before_it_writes() {
    let tree = Tree::with(&[]);
    for (arguments, complaint) in [
        ("0-39", "at least one CPU"),
        ("2,40", "CPU 40 is not among"),
        ("3-2", "backwards"),
        ("two", "a list such as"),
        ("2 --revert", "usage"),
        ("", "usage"),
    ] {
        tree.isolate(&format!("--apply {arguments}")).failure(complaint);
    }
    assert!(tree.changed().is_empty() && !tree.root.path().join(RECORD).exists());
}

#[test]
fn only_the_cpus_that_the_cgroup_pays_for_need_locked_memory() {
    let many = (STATUS, "CapEff:\t0\nCpus_allowed_list:\t0-39");
    Tree::with(&[many]).tune("").failure("locked memory");
    let quota = [("proc/self/cgroup", "0::/a/b"), ("sys/fs/cgroup/a/cpu.max", "200000 100000")];
    Tree::with(&[many, quota[0], quota[1]]).tune("").success();
}
