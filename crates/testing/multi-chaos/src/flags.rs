//! The command line.

use crate::scenario::Scenario;
use clap::{Parser, value_parser};
use std::time::Duration;

/// Runs groups, maps, pools and channels while it kills and stops their workers at random.
#[derive(Debug, Parser)]
#[command(
    bin_name = "cargo xtask chaos",
    args_override_self = true,
    after_help = "The exit code is 0 without a violation, 1 with one, and 2 for a bad flag."
)]
pub struct Flags {
    /// The seed of the workloads; random unless given
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Stop after N seconds; 10 unless --kills is given
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    seconds: Option<u64>,
    /// Stop once N kills have hit a running task
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub kills: Option<u64>,
    /// Run just one
    #[arg(long, value_name = "SCENARIO")]
    pub only: Option<Scenario>,
}

impl Flags {
    pub fn time(&self) -> Option<Duration> {
        let default = self.kills.is_none().then_some(10);
        self.seconds.or(default).map(Duration::from_secs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(line: &str) -> Flags {
        Flags::try_parse_from(["chaos"].into_iter().chain(line.split_whitespace())).unwrap()
    }

    #[test]
    fn a_count_of_kills_lifts_the_default_time_limit() {
        assert_eq!(flags("").time(), Some(Duration::from_secs(10)));
        assert_eq!(flags("--kills 5").time(), None);
    }

    #[test]
    fn a_value_may_follow_a_space_or_an_equals_sign() {
        let flags = flags("--seed=0 --seconds 3 --kills=5 --only pool");
        assert_eq!(
            (flags.seed, flags.time()),
            (Some(0), Some(Duration::from_secs(3)))
        );
        assert_eq!((flags.kills, flags.only), (Some(5), Some(Scenario::Pool)));
    }
}
