//! The things that `ringshard tune` looks at, each with what to do about it.

use super::host::{Host, cpu_list};
use crate::config::Config;
use crate::runtime::{Unsupported, check_kernel, check_release};

const PROFILE: &str = include_str!("../../../tuning/90-ringshard.conf");
const LOCKED_KIB_PER_CORE: u64 = 400;
/// Room for the descriptors that a node needs beside those of its clients.
const SPARE_DESCRIPTORS: u64 = 1024;
const CAP_IPC_LOCK: u32 = 14;
const CAP_SYS_ADMIN: u32 = 21;

/// What was seen, and after it the remedy.
pub enum Finding {
    Ok(String),
    Change(String, String),
    /// A node would not start.
    Blocker(String, String),
    Unknown,
}

/// A host, and the CPUs that a node would have on it.
pub struct Inspection {
    pub host: Host,
    pub cpus: Vec<usize>,
}

impl Inspection {
    pub fn findings(&self) -> Vec<(&'static str, Finding)> {
        let mut findings = vec![
            ("kernel", self.kernel()),
            ("io_uring", self.io_uring()),
            ("locked memory", self.locked_memory()),
            ("descriptors", self.descriptors()),
        ];
        findings.extend(profile().map(|(name, wanted)| (name, self.setting(name, wanted))));
        findings.extend([
            ("huge pages", self.huge_pages()),
            ("governor", self.governor()),
            ("interrupts", self.interrupts()),
            ("NUMA", self.numa()),
        ]);
        findings.into_iter().map(|(name, finding)| (name, finding.unwrap_or(Finding::Unknown))).collect()
    }

    /// The first CPU is the control core's, unless there is no other.
    fn shard_cpus(&self) -> &[usize] {
        &self.cpus[usize::from(self.cpus.len() > 1)..]
    }

    fn kernel(&self) -> Option<Finding> {
        let release = self.host.read("proc/sys/kernel/osrelease")?;
        Some(match check_release(&release) {
            Ok(()) => Finding::Ok(release),
            Err(error) => Finding::Blocker(release, error.to_string()),
        })
    }

    fn io_uring(&self) -> Option<Finding> {
        let outcome = match self.host.sysctl("kernel.io_uring_disabled") {
            _ if self.host.is_live() => check_kernel(),
            Some(1) if self.host.has_capability(CAP_SYS_ADMIN) || self.is_in_io_uring_group() => Ok(()),
            Some(0) => Ok(()),
            setting => Err(Unsupported::DisabledBySysctl(setting?.to_string())),
        };
        Some(match outcome {
            Ok(()) if self.host.is_live() => Finding::Ok("a ring was set up".into()),
            Ok(()) => Finding::Ok("allowed by kernel.io_uring_disabled; not tried".into()),
            Err(error) => Finding::Blocker("not available".into(), error.to_string()),
        })
    }

    fn is_in_io_uring_group(&self) -> bool {
        let allowed = self.host.read("proc/sys/kernel/io_uring_group");
        let groups = ["Gid", "Groups"].map(|field| self.host.status(field).unwrap_or_default()).join(" ");
        groups.split_whitespace().any(|group| Some(group) == allowed.as_deref())
    }

    fn locked_memory(&self) -> Option<Finding> {
        let (limit, _) = self.host.limit("Max locked memory")?;
        if limit == u64::MAX || self.host.has_capability(CAP_IPC_LOCK) {
            return Some(Finding::Ok("no limit applies to this process".into()));
        }
        let (limit, needed) =
            (limit / 1024, LOCKED_KIB_PER_CORE * (self.shard_cpus().len().max(1) as u64 + 1));
        let seen =
            format!("{limit} KiB for all of this user's processes, of which a node needs about {needed}");
        let remedy =
            format!("raise it to {} KiB or more with ulimit -l, or LimitMEMLOCK under systemd", 2 * needed);
        Some(match limit / needed {
            0 => Finding::Blocker(seen, remedy),
            // A restarted node's predecessor may hold its share for a moment longer.
            1 => Finding::Change(seen, remedy),
            _ => Finding::Ok(seen),
        })
    }

    /// A node raises its soft limit by itself.
    fn descriptors(&self) -> Option<Finding> {
        let (_, limit) = self.host.limit("Max open files")?;
        let wanted = Config::default().maxclients as u64 + SPARE_DESCRIPTORS;
        let remedy = format!(
            "raise it to {wanted} for the default maxclients with ulimit -Hn, or LimitNOFILE under systemd"
        );
        Some(advise(format!("the hard limit is {limit}"), (limit < wanted).then_some(remedy)))
    }

    /// A longer backlog than the profile's is as good, and so is less of anything else.
    fn setting(&self, name: &str, wanted: i64) -> Option<Finding> {
        let value = self.host.sysctl(name)?;
        let is_backlog = name.ends_with("somaxconn") || name.ends_with("backlog");
        let falls_short = if is_backlog { value < wanted } else { value > wanted };
        let remedy = format!("sysctl -w {name}={wanted}, or install tuning/90-ringshard.conf");
        Some(advise(value.to_string(), falls_short.then_some(remedy)))
    }

    fn huge_pages(&self) -> Option<Finding> {
        const FOLDER: &str = "sys/kernel/mm/transparent_hugepage";
        let enabled = self.host.choice(&format!("{FOLDER}/enabled"))?;
        let defrag = self.host.choice(&format!("{FOLDER}/defrag"))?;
        let remedy = match (&*enabled, &*defrag) {
            ("never", _) => Some(format!("write madvise to /{FOLDER}/enabled, for fewer TLB misses")),
            (_, "always") => {
                Some(format!("write defer to /{FOLDER}/defrag, so that no shard waits for compaction"))
            }
            _ => None,
        };
        Some(advise(format!("{enabled}, with defrag {defrag}"), remedy))
    }

    fn governor(&self) -> Option<Finding> {
        let governor =
            |cpu| self.host.read(&format!("sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
        let governors: Vec<_> =
            self.shard_cpus().iter().filter_map(|&cpu| Some((cpu, governor(cpu)?))).collect();
        let (slow, names): (Vec<_>, Vec<_>) =
            governors.iter().filter(|it| it.1 != "performance").cloned().unzip();
        Some(match names.first() {
            None => Finding::Ok(governors.into_iter().next()?.1),
            Some(name) => Finding::Change(
                format!("{name} on CPUs {}", cpu_list(&slow)),
                format!("cpupower -c {} frequency-set -g performance", cpu_list(&slow)),
            ),
        })
    }

    /// The folders of the network cards. That of a virtio card is one above its interface's device.
    fn cards(&self) -> Vec<String> {
        let card = |interface: String| {
            let folders = ["device", "device/.."].map(|folder| format!("sys/class/net/{interface}/{folder}"));
            folders.into_iter().find(|folder| !self.host.list(&format!("{folder}/msi_irqs")).is_empty())
        };
        self.host.list("sys/class/net").into_iter().filter_map(card).collect()
    }

    fn interrupts(&self) -> Option<Finding> {
        let numbers = self.cards().into_iter().flat_map(|card| self.host.list(&format!("{card}/msi_irqs")));
        let targets: Vec<_> = numbers
            .filter_map(|number| self.host.cpus(&format!("proc/irq/{number}/smp_affinity_list")))
            .collect();
        if targets.is_empty() || self.cpus.is_empty() {
            return None;
        }
        let shards = self.shard_cpus();
        let on_shards = targets.iter().filter(|cpus| cpus.iter().any(|cpu| shards.contains(cpu))).count();
        let list = cpu_list(shards);
        let seen =
            format!("{on_shards} of {} network interrupts may run on the shards' CPUs {list}", targets.len());
        let is_balancer = |process: &String| {
            self.host.read(&format!("proc/{process}/comm")).as_deref() == Some("irqbalance")
        };
        let has_other_cpus =
            self.host.cpus("sys/devices/system/cpu/online").is_none_or(|all| all.len() > shards.len());
        let remedies = [
            (on_shards > 0).then(|| format!("see what tuning/isolate-cores {list} would do")),
            (self.host.list("proc").iter().any(is_balancer))
                .then(|| format!("stop irqbalance, unless it has IRQBALANCE_BANNED_CPULIST={list}")),
        ];
        let remedy = remedies.into_iter().flatten().reduce(|first, second| format!("{first}; {second}"));
        Some(advise(seen, remedy.filter(|_| has_other_cpus)))
    }

    fn numa(&self) -> Option<Finding> {
        const FOLDER: &str = "sys/devices/system/node";
        let node = |name: String| {
            Some((
                name.strip_prefix("node")?.to_owned(),
                self.host.cpus(&format!("{FOLDER}/{name}/cpulist"))?,
            ))
        };
        let nodes: Vec<_> = self.host.list(FOLDER).into_iter().filter_map(node).collect();
        let used: Vec<_> =
            nodes.iter().filter(|(_, cpus)| cpus.iter().any(|cpu| self.cpus.contains(cpu))).collect();
        let of_cards: Vec<_> =
            self.cards().iter().filter_map(|card| self.host.read(&format!("{card}/numa_node"))).collect();
        let has_card = |node: &&(String, Vec<usize>)| of_cards.contains(&node.0);
        let first = *used.first()?;
        let (best, best_cpus) = used.iter().copied().chain(&nodes).find(has_card).unwrap_or(first);
        let seen = if used.len() > 1 {
            format!("the CPUs span {} NUMA nodes", used.len())
        } else if *best != first.0 {
            format!("the CPUs are on NUMA node {}, but the network card is on {best}", first.0)
        } else {
            return Some(Finding::Ok(format!("the CPUs are all on NUMA node {best}")));
        };
        Some(Finding::Change(
            seen,
            format!("choose cpus among {}, which are NUMA node {best}", cpu_list(best_cpus)),
        ))
    }
}

fn advise(seen: String, remedy: Option<String>) -> Finding {
    match remedy {
        Some(remedy) => Finding::Change(seen, remedy),
        None => Finding::Ok(seen),
    }
}

/// The settings of the sysctl profile that is shipped.
fn profile() -> impl Iterator<Item = (&'static str, i64)> {
    let settings =
        PROFILE.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(" = "));
    settings.filter_map(|(name, value)| Some((name, value.parse().ok()?)))
}
