use std::collections::BTreeSet;
use std::sync::atomic::AtomicU8;
use std::thread;

use proptest::prelude::*;

use super::arena::PAGE_BYTES;
use super::*;

/// Runs `work` on a thread with a heap of its own.
fn on_a_shard<R: Send>(work: impl FnOnce(ShardId) -> R + Send) -> R {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    let shard = ShardId(NEXT.fetch_add(1, Relaxed));
    let as_shard = || {
        count_for(shard);
        work(shard)
    };
    thread::scope(|scope| scope.spawn(as_shard).join().unwrap())
}

fn pages_of(blocks: &[Vec<u8>]) -> BTreeSet<usize> {
    blocks.iter().map(|block| block.as_ptr().addr() / PAGE_BYTES).collect()
}

/// Swaps blocks with the other threads, resizes and frees them. Each is filled with one byte, so any overlap shows.
fn churn(pool: &[Mutex<Vec<u8>>], mut rng: fastrand::Rng) {
    for round in 0..60_000 {
        let mut block = std::mem::take(&mut *pool[rng.usize(..pool.len())].lock().unwrap());
        let len = [8, 50, 56, 300, 5000, 8192, 8193][rng.usize(..7)];
        assert!(block.is_empty() || block[1..] == block[..block.len() - 1]);
        match block.first().copied().filter(|_| rng.bool()) {
            Some(byte) => {
                block.resize(len.min(block.len() + 100), byte);
                block.shrink_to_fit();
            }
            None => block = vec![rng.u8(..4); len],
        }
        *pool[rng.usize(..pool.len())].lock().unwrap() = block;
        if round % 20_000 == 0 {
            collect_freed();
            purge(false);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn blocks_stay_apart_whichever_thread_frees_them(seed: u64) {
        let pool: Vec<_> = (0..4000).map(|_| Mutex::default()).collect();
        let rng = |index: u64| fastrand::Rng::with_seed(seed ^ index);
        thread::scope(|scope| {
            scope.spawn(|| on_a_shard(|_| churn(&pool, rng(0))));
            scope.spawn(|| on_a_shard(|_| churn(&pool, rng(1))));
            scope.spawn(|| building_data(|| churn(&pool, rng(2))));
            churn(&pool, rng(3));
        });
    }
}

#[test]
fn blocks_are_packed_counted_and_used_again_after_another_thread_has_freed_them() {
    on_a_shard(|shard| {
        let (mut blocks, before) = (Vec::with_capacity(10_000), net_bytes(shard));
        blocks.extend((0..10_000).map(|_| vec![1u8; 53]));
        assert_eq!(net_bytes(shard) - before, 560_000);
        let pages = pages_of(&blocks);
        assert_eq!(pages.len(), 10_000usize.div_ceil(PAGE_BYTES / 56));

        let taken: Vec<_> = blocks.iter_mut().step_by(2).map(std::mem::take).collect();
        thread::spawn(|| drop(taken)).join().unwrap();
        blocks.iter_mut().step_by(2).for_each(|block| *block = vec![2; 53]);
        assert_eq!(pages_of(&blocks), pages);
    });
}

#[test]
fn moving_what_is_worth_it_empties_sparse_pages_in_one_pass() {
    on_a_shard(|shard| {
        let mut blocks: Vec<_> = (0..40_000).map(|_| vec![1u8; 72]).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        rng.shuffle(&mut blocks);
        blocks.truncate(10_000);
        let spare = || SHARD_ACCOUNTS[shard.index()].heap.spare_bytes();
        assert!(spare() >= 30_000 * 72);
        for block in blocks.iter_mut().filter(|block| is_worth_moving(block.as_ptr())) {
            *block = block.clone();
        }
        assert!(spare() < 4 * PAGE_BYTES, "{}", spare());
        assert!(pages_of(&blocks).len() <= 10_000 * 72 / PAGE_BYTES + 2);
    });
}

#[test]
fn a_shard_fills_the_gaps_in_data_that_was_built_elsewhere() {
    on_a_shard(|_| {
        // Every page has a gap, and no other test uses this class.
        let build = || building_data(|| (0..3000).map(|_| vec![1u8; 1400]).collect::<Vec<_>>());
        let mut blocks = thread::spawn(build).join().unwrap();
        let built = pages_of(&blocks);
        blocks.iter_mut().step_by(2).for_each(|block| *block = Vec::new());
        // A shard passes over the common heap while another thread holds it.
        let mut added = Vec::new();
        while pages_of(&added).is_disjoint(&built) {
            assert!(added.len() < 100_000);
            added.extend((0..1000).map(|_| vec![2u8; 1400]));
        }
    });
}
