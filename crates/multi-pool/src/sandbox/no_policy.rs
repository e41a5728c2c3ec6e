//! Without the feature `sandbox`, these types have no value.

use multi_link::Options;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;

#[derive(Clone, Debug)]
pub(crate) enum Sandbox {}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Policy {}

impl Policy {
    pub fn may_open_files(&self) -> bool {
        match *self {}
    }

    pub fn enter(&self) -> anyhow::Result<()> {
        match *self {}
    }

    pub fn enter_fork(&self) -> anyhow::Result<()> {
        match *self {}
    }
}

pub(crate) fn policy(
    sandbox: &Sandbox,
    _: &Options,
    _: &[(OsString, OsString)],
    _: bool,
) -> anyhow::Result<Policy> {
    match *sandbox {}
}
