//! The hot parts of a file that is read at random, and which of them follow each other.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use drowse_powermodel::Nanos;
use drowse_prefetch::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use super::recording::Touch;

/// The guest reads this much around a page fault, so smaller clusters would tell nothing.
const MIN_CLUSTER_BYTES: u64 = 128 * 1024;
const MAX_CLUSTERS: u64 = 1024;
/// A follower is read within this time after its cluster.
const FOLLOW_WINDOW: Nanos = Nanos::from_secs(60);
const MAX_FOLLOWERS: usize = 4;
/// Counts are halved beyond this, so that old habits fade.
const MAX_RUNS: u32 = 16;

/// A file cut into clusters of equal size.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clusters {
    pub cluster_bytes: u64,
    runs: u32,
    /// The chance that a run reads a given cluster that the latest one did not.
    novelty: f64,
    /// By position in the file.
    read: BTreeMap<u32, Seen>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Seen {
    runs: u32,
    /// Positions, each with the number of runs in which it followed.
    followers: Vec<(u32, u32)>,
}

impl Clusters {
    pub fn of_run(touches: &[Touch], file_bytes: u64) -> Self {
        let cluster_bytes =
            file_bytes.div_ceil(MAX_CLUSTERS).next_power_of_two().max(MIN_CLUSTER_BYTES);
        let position = |page: u64| (page * PAGE_BYTES / cluster_bytes) as u32;
        let visits: Vec<(Nanos, u32)> = (touches.iter())
            .flat_map(|touch| {
                (position(touch.pages.start)..=position(touch.pages.end - 1)).map(|p| (touch.at, p))
            })
            .collect();
        let mut read = BTreeMap::<u32, Seen>::new();
        let mut counts = BTreeMap::<u32, u32>::new();
        for (index, &(at, cluster)) in visits.iter().enumerate() {
            *counts.entry(cluster).or_default() += 1;
            let seen = read.entry(cluster).or_insert(Seen { runs: 1, followers: Vec::new() });
            let soon = visits[index + 1..].iter().take(4 * MAX_FOLLOWERS);
            for &(_, next) in soon.take_while(|visit| visit.0 <= at + FOLLOW_WINDOW) {
                let is_new = next != cluster && !seen.followers.contains(&(next, 1));
                if is_new && seen.followers.len() < MAX_FOLLOWERS {
                    seen.followers.push((next, 1));
                }
            }
        }
        // Good and Turing's estimate: another run spends about as many reads on clusters that this
        // one missed as this one spent on clusters that it read only once.
        let read_once = counts.values().filter(|&&count| count == 1).count() as f64;
        let missed = (file_bytes.div_ceil(cluster_bytes) as f64 - read.len() as f64).max(1.0);
        let novelty = (100.0 * (1.0 - (-read_once / missed).exp())).round() / 100.0;
        Self { cluster_bytes, runs: 1, novelty, read }
    }

    /// Adds one more run.
    pub fn learn(mut self, run: Self) -> Self {
        if self.cluster_bytes != run.cluster_bytes {
            return run;
        }
        if self.runs >= MAX_RUNS {
            self.runs /= 2;
            self.read.retain(|_, seen| {
                seen.runs /= 2;
                seen.followers.iter_mut().for_each(|follower| follower.1 /= 2);
                seen.runs > 0
            });
        }
        for (position, new) in run.read {
            let seen = self.read.entry(position).or_default();
            seen.runs = seen.runs.saturating_add(1);
            for (follower, _) in new.followers {
                match seen.followers.iter_mut().find(|known| known.0 == follower) {
                    Some(known) => known.1 = known.1.saturating_add(1),
                    None => seen.followers.insert(0, (follower, 1)),
                }
            }
            seen.followers.sort_by_key(|follower| Reverse(follower.1));
            seen.followers.truncate(MAX_FOLLOWERS);
        }
        Self { runs: self.runs + 1, novelty: run.novelty, ..self }
    }

    /// The chance that the next run reads a cluster. The novelty counts as one more run's evidence.
    pub fn probability(&self, position: u32) -> f64 {
        let runs = self.read.get(&position).map_or(0, |seen| seen.runs);
        ((f64::from(runs) + self.novelty) / (f64::from(self.runs) + 1.0)).clamp(0.0, 1.0)
    }

    /// The clusters that followed this one in most of the runs that read it.
    pub fn followers(&self, position: u32) -> impl Iterator<Item = u32> {
        self.read.get(&position).into_iter().flat_map(|seen| {
            let usual = seen.followers.iter().filter(|follower| follower.1 > seen.runs / 2);
            usual.map(|follower| follower.0).take(MAX_FOLLOWERS)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE_BYTES: u64 = MAX_CLUSTERS * MIN_CLUSTER_BYTES;

    fn run(visits: impl IntoIterator<Item = (u64, u64)>) -> Clusters {
        let touch = |(second, position): (u64, u64)| {
            let page = position * MIN_CLUSTER_BYTES / PAGE_BYTES;
            Touch { at: Nanos::from_secs(second), pages: page..page + 1 }
        };
        Clusters::of_run(&visits.into_iter().map(touch).collect::<Vec<_>>(), FILE_BYTES)
    }

    fn scattered(random: &mut fastrand::Rng, span: u64) -> Clusters {
        run((0..1000).map(|second| (second, random.u64(..span))))
    }

    #[test]
    fn reads_all_over_a_file_make_its_unread_parts_likely() {
        let clusters = scattered(&mut fastrand::Rng::with_seed(1), MAX_CLUSTERS);
        // The true chance is 1 - e^(-1000/1024).
        assert!((clusters.novelty - 0.62).abs() < 0.06, "{}", clusters.novelty);
    }

    #[test]
    fn reads_in_a_hot_part_leave_the_rest_unlikely() {
        let mut random = fastrand::Rng::with_seed(1);
        let clusters = (0..40).map(|_| scattered(&mut random, 64)).reduce(Clusters::learn).unwrap();
        assert!(clusters.probability(3) > 0.85 && clusters.probability(500) < 0.01);
    }

    #[test]
    fn a_follower_comes_within_a_minute_in_most_runs() {
        let first = run([(0, 5), (10, 900), (20, 30), (100, 7)]);
        let clusters = first.learn(run([(0, 5), (30, 900), (40, 31), (100, 7)]));
        assert_eq!(clusters.followers(5).collect::<Vec<_>>(), [900]);
    }
}
