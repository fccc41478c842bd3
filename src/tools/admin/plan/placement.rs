//! Choosing masters and replicas so that losing one host loses no shard.

use std::cmp::Reverse;

/// A replica on its master's host is far worse than one on a sibling's.
const BESIDE_MASTER: usize = 1000;
const BESIDE_SIBLING: usize = 1;

/// Groups nodes, given by their hosts, into shards of indices with the master first. Equal input gives equal output.
pub fn shards(hosts: &[&str], masters: usize) -> Vec<Vec<usize>> {
    let mut shards = deal(hosts, masters);
    let positions: Vec<_> = (0..masters)
        .flat_map(|shard| (1..shards[shard].len()).map(move |replica| (shard, replica)))
        .collect();
    let mut improved = true;
    while std::mem::take(&mut improved) {
        for (index, &one) in positions.iter().enumerate() {
            for &other in &positions[..index] {
                improved |= swap_if_better(&mut shards, one, other, hosts);
            }
        }
    }
    shards
}

/// The shards pick in turn. Each takes the safest node that is left, and among equals one from the fullest host.
fn deal(hosts: &[&str], masters: usize) -> Vec<Vec<usize>> {
    let mut left = take_turns(hosts);
    let mut shards: Vec<Vec<usize>> = left.drain(..masters.min(hosts.len())).map(|node| vec![node]).collect();
    for turn in (0..shards.len()).cycle().take(left.len()) {
        let rank = |&index: &usize| {
            let on_its_host = left.iter().filter(|&&other| hosts[other] == hosts[left[index]]).count();
            (risk(&[&shards[turn][..], &[left[index]]].concat(), hosts), Reverse(on_its_host))
        };
        let best = (0..left.len()).min_by_key(rank).unwrap_or(0);
        shards[turn].push(left.remove(best));
    }
    shards
}

/// The nodes in an order in which the hosts take turns, the fuller hosts first.
fn take_turns(hosts: &[&str]) -> Vec<usize> {
    let on_host = |node: usize, among: &[&str]| among.iter().filter(|host| **host == hosts[node]).count();
    let mut nodes: Vec<_> = (0..hosts.len()).collect();
    nodes.sort_by_cached_key(|&node| (on_host(node, &hosts[..node]), Reverse(on_host(node, hosts))));
    nodes
}

fn swap_if_better(
    shards: &mut [Vec<usize>],
    one: (usize, usize),
    other: (usize, usize),
    hosts: &[&str],
) -> bool {
    let Ok([first, second]) = shards.get_disjoint_mut([one.0, other.0]) else { return false };
    let before = risk(first, hosts) + risk(second, hosts);
    std::mem::swap(&mut first[one.1], &mut second[other.1]);
    let is_better = risk(first, hosts) + risk(second, hosts) < before;
    if !is_better {
        std::mem::swap(&mut first[one.1], &mut second[other.1]);
    }
    is_better
}

fn risk(shard: &[usize], hosts: &[&str]) -> usize {
    let pairs = (0..shard.len()).flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
    let together = pairs.filter(|&(earlier, later)| hosts[shard[earlier]] == hosts[shard[later]]);
    together.map(|(earlier, _)| if earlier == 0 { BESIDE_MASTER } else { BESIDE_SIBLING }).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_one_host_the_first_nodes_are_the_masters() {
        assert_eq!(shards(&["a"; 7], 3), [vec![0, 3, 6], vec![1, 4], vec![2, 5]]);
    }

    #[test]
    fn no_replica_shares_its_masters_host_where_that_is_possible() {
        // Every way to put eight nodes on four hosts, with at most half of them on any one.
        for layout in 0..4usize.pow(8) {
            let hosts: Vec<_> = (0..8).map(|node| ["a", "b", "c", "d"][layout >> (2 * node) & 3]).collect();
            if hosts.is_sorted() && hosts.chunk_by(PartialEq::eq).all(|host| host.len() <= 4) {
                let shards = shards(&hosts, 4);
                assert!(
                    shards.iter().all(|shard| hosts[shard[0]] != hosts[shard[1]]),
                    "{hosts:?}: {shards:?}"
                );
            }
        }
    }

    #[test]
    fn three_hosts_each_get_one_copy_of_every_shard() {
        let hosts = ["a", "a", "a", "b", "b", "b", "c", "c", "c"];
        assert!(shards(&hosts, 3).iter().all(|shard| risk(shard, &hosts) == 0));
    }
}
