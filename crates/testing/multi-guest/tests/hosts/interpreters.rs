//! Python's `ctypes`, and Node's `require`.

use crate::scene::{Scene, guest, said_by, source, streams_of};
use multi_testkit::{Case, Need, cases};
use std::process::Command;

fn runs(program: &str) -> bool {
    Command::new(program).arg("--version").output().is_ok()
}

const PYTHON: Need = ("python3", || runs("python3"));
const NODE: Need = ("node", || runs("node"));

fn python() -> Command {
    let mut python = Command::new("python3");
    python.args(["-W", "ignore::DeprecationWarning"]);
    python.arg(source("host.py")).arg(guest());
    python
}

fn node(scene: &Scene) -> Command {
    let mut node = Command::new("node");
    node.arg(source("host.js")).arg(scene.guest("guest.node"));
    node
}

fn assert_prints(mut host: Command) {
    let (output, errors) = streams_of(host.args(["build", "print"]));
    assert_eq!(output, "build: ok\nto standard output\nprint: ok\n");
    assert_eq!(errors, "to standard error\n");
}

fn a_pool_works_in_python() {
    assert_eq!(said_by(python().arg("check")), "check: ok\n");
    assert_prints(python());
}

fn a_fork_of_python_has_a_pool_of_its_own() {
    let said = said_by(python().args(["build", "fork", "check"]));
    assert_eq!(said, "build: ok\ncheck: ok\n");
}

fn a_pool_works_in_node() {
    let scene = Scene::new();
    assert_eq!(said_by(node(&scene).arg("check")), "check: ok\n");
    assert_prints(node(&scene));
}

pub fn cases() -> Vec<Case> {
    let python = cases![
        a_pool_works_in_python,
        a_fork_of_python_has_a_pool_of_its_own
    ];
    let python = python.into_iter().map(|it| it.needs(PYTHON));
    let node = cases![a_pool_works_in_node]
        .into_iter()
        .map(|it| it.needs(NODE));
    python.chain(node).collect()
}
