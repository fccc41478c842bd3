//! Decides how many shards a node has and on which CPUs its cores run.

use crate::base::ids::ShardId;

/// A CPU for each core, or `None` where it is not pinned.
#[derive(Debug, PartialEq, Eq)]
pub struct CpuPlan {
    pub control: Option<usize>,
    pub shards: Vec<Option<usize>>,
    /// Where threads that are not cores may run.
    pub background: Vec<usize>,
}

impl CpuPlan {
    /// From the `shards` and `cpus` directives and what this process is allowed.
    pub fn for_this_process(shards: Option<usize>, cpus: Option<&[usize]>) -> Result<CpuPlan, String> {
        let allowed: Vec<usize> =
            core_affinity::get_core_ids().into_iter().flatten().map(|core| core.id).collect();
        // This takes the cgroup's quota into account.
        let quota = std::thread::available_parallelism().map_or(1, usize::from);
        CpuPlan::new(shards, cpus, &allowed, quota)
    }

    fn new(
        shards: Option<usize>,
        cpus: Option<&[usize]>,
        allowed: &[usize],
        quota: usize,
    ) -> Result<CpuPlan, String> {
        if let Some(cpu) = cpus.into_iter().flatten().find(|cpu| !allowed.contains(cpu)) {
            return Err(format!("cpus names CPU {cpu}, but this process may run only on {allowed:?}"));
        }
        let usable = cpus.unwrap_or(&allowed[..quota.min(allowed.len())]);
        let count = shards.unwrap_or(usable.len().saturating_sub(1).clamp(1, ShardId::LIMIT));
        if !(1..=ShardId::LIMIT).contains(&count) {
            return Err(format!("shards must be between 1 and {}", ShardId::LIMIT));
        }
        if usable.is_empty() || cpus.is_none() && shards.is_some() {
            return Ok(CpuPlan { control: None, shards: vec![None; count], background: allowed.to_vec() });
        }
        // The control core has the first CPU to itself if there are enough to go round.
        let for_shards = &usable[usize::from(usable.len() > count)..];
        Ok(CpuPlan {
            control: Some(usable[0]),
            shards: for_shards.iter().cycle().take(count).copied().map(Some).collect(),
            background: cpus.unwrap_or(allowed).to_vec(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(
        shards: Option<usize>,
        cpus: Option<&[usize]>,
        quota: usize,
    ) -> (Option<usize>, Vec<Option<usize>>) {
        let plan = CpuPlan::new(shards, cpus, &[2, 3, 4, 5], quota).unwrap();
        (plan.control, plan.shards)
    }

    #[test]
    fn by_default_control_takes_one_cpu_and_shards_the_rest_of_the_quota() {
        assert_eq!(plan(None, None, 4), (Some(2), vec![Some(3), Some(4), Some(5)]));
        assert_eq!(plan(None, None, 2), (Some(2), vec![Some(3)]));
        assert_eq!(plan(None, None, 1), (Some(2), vec![Some(2)]));
    }

    #[test]
    fn a_shard_count_alone_pins_nothing() {
        assert_eq!(plan(Some(6), None, 4), (None, vec![None; 6]));
    }

    #[test]
    fn chosen_cpus_are_shared_when_too_few_and_must_be_allowed() {
        assert_eq!(plan(Some(3), Some(&[4, 5]), 4), (Some(4), vec![Some(4), Some(5), Some(4)]));
        assert!(CpuPlan::new(None, Some(&[9]), &[2, 3], 2).unwrap_err().contains("CPU 9"));
    }
}
