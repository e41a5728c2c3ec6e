//! The systems that cannot enforce a sandbox.

use crate::Policy;
use anyhow::{Result, bail};

pub(crate) use {check as enter, check as enter_fork};

pub(crate) fn check(_: &Policy) -> Result<()> {
    bail!("the sandbox needs seccomp, on Linux for x86_64 or arm64, which this system is not")
}
