//! The command line.

use crate::scenario::Scenario;
use std::time::Duration;

pub const HELP: &str = "\
Usage: cargo xtask chaos [--seed N] [--seconds N] [--kills N] [--only SCENARIO]

Runs groups, maps, pools and channels while it kills and stops their workers at random.

  --seed N          the seed of the workloads; random unless given
  --seconds N       stop after N seconds; 10 unless --kills is given
  --kills N         stop once N kills have hit a running task
  --only SCENARIO   run just one of: group, map, pool, state, fork, chan

The exit code is 0 without a violation, 1 with one, and 2 for a bad flag.
";

const DEFAULT_TIME: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq)]
pub enum Request {
    Help,
    Run(Flags),
}

/// The run ends at whichever limit comes first.
#[derive(Debug, Default, PartialEq)]
pub struct Flags {
    pub seed: Option<u64>,
    pub time: Option<Duration>,
    pub kills: Option<u64>,
    pub only: Option<Scenario>,
}

pub fn parse(mut args: impl Iterator<Item = String>) -> Result<Request, String> {
    let mut flags = Flags::default();
    while let Some(arg) = args.next() {
        let (name, attached) = match arg.split_once('=') {
            Some((name, value)) => (name, Some(value.to_owned())),
            None => (&*arg, None),
        };
        let value = || {
            let value = attached.or_else(|| args.next());
            value.ok_or_else(|| format!("{name} needs a value; see --help"))
        };
        match name {
            "-h" | "--help" => return Ok(Request::Help),
            "--seed" => flags.seed = Some(number(name, &value()?, 0)?),
            "--seconds" => flags.time = Some(Duration::from_secs(number(name, &value()?, 1)?)),
            "--kills" => flags.kills = Some(number(name, &value()?, 1)?),
            "--only" => flags.only = Some(scenario(&value()?)?),
            _ => {
                let known = "--seed, --seconds, --kills or --only";
                return Err(format!("there is no flag {name:?}; use {known}"));
            }
        }
    }
    if flags.kills.is_none() {
        flags.time.get_or_insert(DEFAULT_TIME);
    }
    Ok(Request::Run(flags))
}

fn number(name: &str, text: &str, least: u64) -> Result<u64, String> {
    let number = text.parse().ok().filter(|&number| number >= least);
    number.ok_or_else(|| format!("{name} needs a whole number from {least} up, not {text:?}"))
}

fn scenario(text: &str) -> Result<Scenario, String> {
    let found = Scenario::ALL.into_iter().find(|it| it.name() == text);
    let names = Scenario::ALL.map(Scenario::name).join(", ");
    found.ok_or_else(|| format!("--only needs one of {names}, not {text:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(line: &str) -> Flags {
        match parse(line.split_whitespace().map(str::to_owned)) {
            Ok(Request::Run(flags)) => flags,
            other => panic!("{line:?} gave {other:?}"),
        }
    }

    #[test]
    fn a_count_of_kills_lifts_the_default_time_limit() {
        assert_eq!(flags("").time, Some(DEFAULT_TIME));
        assert_eq!(flags("--kills 5").time, None);
    }

    #[test]
    fn a_value_may_follow_a_space_or_an_equals_sign() {
        let expected = Flags {
            seed: Some(0),
            time: Some(Duration::from_secs(3)),
            kills: Some(5),
            only: Some(Scenario::Pool),
        };
        assert_eq!(
            flags("--seed=0 --seconds 3 --kills=5 --only pool"),
            expected
        );
    }
}
