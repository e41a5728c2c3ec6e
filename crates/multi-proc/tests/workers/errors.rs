//! What is left of an error when it has crossed to the parent.

use crate::support::assert_says;
use crate::way::{Way, each_way};
use anyhow::Context as _;
use multi_assert::Check;
use multi_proc::ErrorKind;
use multi_testkit::Case;
use serde::{Deserialize, Serialize};
use std::{fmt, fs, io};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct BadLine(u32);

impl fmt::Display for BadLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {} is bad", self.0)
    }
}

impl std::error::Error for BadLine {}

fn parse(_: &multi_proc::Context, bad: bool) -> anyhow::Result<()> {
    if bad {
        Err(BadLine(7)).context("parsing")
    } else {
        Ok(())
    }
}

fn an_io_error_keeps_its_chain_kind_and_code(way: Way) {
    let error = way.one_fails(|_, bad| {
        let path = if bad { "/no/such/file" } else { "/dev/null" };
        fs::read(path).context("reading").context("loading")
    });
    let check = Check::new();
    check.equal(error.kind(), ErrorKind::Failed);
    let io = error.downcast_ref::<io::Error>().unwrap();
    check.equal(io.kind(), io::ErrorKind::NotFound);
    check.equal(io.raw_os_error(), Some(libc::ENOENT));
    assert_says(&error, "loading: reading: No such file");
}

fn an_unknown_type_keeps_only_its_message(way: Way) {
    let error = way.one_fails(parse);
    assert_says(&error, "parsing: line 7 is bad");
    assert_eq!(error.downcast_ref::<BadLine>(), None);
}

fn a_carried_type_comes_back_whole(way: Way) {
    let error = way.carry_error::<BadLine>().one_fails(parse);
    assert_says(&error, "parsing: line 7 is bad");
    assert_eq!(error.downcast_ref(), Some(&BadLine(7)));
}

pub fn cases() -> Vec<Case> {
    each_way![
        an_io_error_keeps_its_chain_kind_and_code,
        an_unknown_type_keeps_only_its_message,
        a_carried_type_comes_back_whole,
    ]
}
