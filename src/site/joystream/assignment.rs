//! Which objects a node has to distribute.

use std::fmt;

use crate::{config::Bucket, text::decimal};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Assignment {
    pub buckets: Vec<Bucket>,
    /// Counts only if no buckets are listed.
    pub worker: Option<u32>,
}

impl Assignment {
    /// Reads what `Display` writes.
    pub fn from_text(assignment: &str) -> Self {
        Self {
            buckets: assignment.split(' ').filter_map(|word| word.parse().ok()).collect(),
            worker: assignment.split(' ').find_map(|word| decimal(word.strip_prefix("worker:")?)),
        }
    }

    /// `distributors` lists an object's buckets, each with its active workers: `0:1=3,5 0:2=`.
    pub fn covers(&self, distributors: &str) -> bool {
        distributors.split(' ').filter_map(|word| word.split_once('=')).any(|(bucket, workers)| {
            match (&self.buckets[..], self.worker) {
                ([], Some(own)) => workers.split(',').any(|worker| decimal(worker) == Some(own)),
                (buckets, _) => bucket.parse().is_ok_and(|bucket| buckets.contains(&bucket)),
            }
        })
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let buckets = self.buckets.iter().map(Bucket::to_string);
        f.write_str(&buckets.chain(self.worker.map(|worker| format!("worker:{worker}"))).collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::Assignment;

    #[test]
    fn buckets_win_over_the_worker_and_neither_means_nothing() {
        for (text, expected) in [
            ("0:1", true),
            ("0:2", true),
            ("0:10", false),
            ("worker:5", true),
            ("worker:35", false),
            ("1:1 worker:3", false),
            ("", false),
        ] {
            let assignment = Assignment::from_text(text);
            assert_eq!((&*assignment.to_string(), assignment.covers("0:1=3,5 0:2=")), (text, expected));
        }
    }
}
