//! What a run prints.

use crate::board::Board;
use crate::scenario::Scenario;
use std::time::Duration;

type Column = (&'static str, fn(&Board) -> u64);

const COLUMNS: [Column; 11] = [
    ("rounds", |it| it.totals.rounds.get()),
    ("sigkills", |it| it.kills_sent.get()),
    ("kills", |it| it.totals.kills.get()),
    ("stops", |it| it.totals.stops.get()),
    ("refusals", |it| it.totals.refusals.get()),
    ("crashes", |it| it.totals.crashes.get()),
    ("cancelled", |it| it.totals.cancelled.get()),
    ("children", |it| it.totals.children.get()),
    ("tasks", |it| it.totals.tasks.get()),
    ("messages", |it| it.totals.messages.get()),
    ("violations", |it| it.totals.violations.get()),
];

pub fn violation(scenario: Scenario, round: u64, what: &str) -> String {
    format!("violation: {}, round {round}: {what}", scenario.name())
}

pub fn table(rows: &[(Scenario, &Board)], time: Duration) -> String {
    let line = |name: &str, cell: &dyn Fn(&Column) -> String| {
        let cells = COLUMNS.iter().map(|it| format!(" {:>10}", cell(it)));
        format!("{name:<5}{}\n", cells.collect::<String>())
    };
    let mut table = line("", &|(heading, _)| (*heading).to_owned());
    for (scenario, board) in rows {
        table += &line(scenario.name(), &|(_, count)| count(board).to_string());
    }
    let total = |(_, count): &Column| rows.iter().map(|(_, it)| count(it)).sum::<u64>();
    table += &line("total", &|column| total(column).to_string());
    table + &format!("in {:.1} s\n", time.as_secs_f64())
}
