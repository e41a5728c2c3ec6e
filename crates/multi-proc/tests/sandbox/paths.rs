//! What is granted, and the ways across its edge.

use crate::attempts::sys;
use crate::support::assert_says;
use crate::ways::{LANDLOCK, Way, call, each_way, landlock_abi, needing, not_as_root};
use multi_proc::{Context, Descriptor, Sandbox};
use multi_testkit::{Case, cases};
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::{env, io};
use tempfile::TempDir;

pub fn cases() -> Vec<Case> {
    let of_user = || each_way![what_is_granted_works, nothing_crosses_the_edge];
    let mut all = of_user();
    all.extend(
        of_user()
            .into_iter()
            .map(|it| not_as_root(it).under("user")),
    );
    all.extend(each_way![a_grant_of_proc_shows_no_other_process]);
    all.extend(cases![
        a_link_that_takes_a_granted_folders_place_is_not_followed,
        removing_a_grant_inside_another_stops_no_worker,
    ]);
    needing(LANDLOCK, all).collect()
}

/// Makes the folders, and goes there. So all paths are relative, those of the grants too.
fn enter_folders() -> TempDir {
    let top = tempfile::tempdir().unwrap();
    env::set_current_dir(&top).unwrap();
    for folder in ["in", "out", "out/sub", "private"] {
        fs::create_dir(folder).unwrap();
    }
    for file in [
        "in/a",
        "in/b",
        "out/a",
        "out/b",
        "private/a",
        "private/b",
        "private/one",
    ] {
        fs::write(file, file).unwrap();
    }
    symlink("../private/a", "in/file link").unwrap();
    symlink("../private", "out/folder link").unwrap();
    symlink("in", "input").unwrap();
    top
}

fn sandbox(abi: i32) -> Sandbox {
    let sandbox = Sandbox::new()
        .read("input")
        .write("out")
        .read("private/one");
    sandbox.as_with_landlock(abi)
}

fn what_is_granted_works(way: Way) {
    for abi in [1, 2, 3, i32::MAX] {
        let _top = enter_folders();
        let pool = way.plain().sandbox(sandbox(abi)).build().unwrap();
        let read = call(&pool, abi.min(landlock_abi() as i32), |_, abi| {
            fs::write("out/a", "shorter")?;
            // SAFETY: the path ends in a NUL.
            crate::ways::checked(unsafe { libc::creat(c"out/old way".as_ptr(), 0o644) })?;
            fs::create_dir_all("out/new/deeper")?;
            fs::write("out/new/c", "c")?;
            fs::rename("out/new/c", "out/new/d")?;
            // The first ABI allows no move from one folder to another.
            anyhow::ensure!(fs::rename("out/b", "out/sub/b").is_ok() == (abi > 1));
            let texts = ["in/a", "input/b", "private/one", "out/new/d"].map(fs::read_to_string);
            fs::remove_dir_all("out/new")?;
            Ok((texts.map(Result::unwrap), fs::read_dir("in")?.count()))
        });
        assert_eq!(
            read.unwrap(),
            (["in/a", "in/b", "private/one", "c"].map(String::from), 3)
        );
        assert_eq!(fs::read_to_string("out/a").unwrap(), "shorter");
        assert!(!fs::exists("out/new").unwrap());
    }
}

fn open(path: &str, flags: i32) -> io::Result<()> {
    File::options()
        .read(true)
        .custom_flags(flags)
        .open(path)
        .map(drop)
}

fn read(path: impl AsRef<std::path::Path>) -> io::Result<()> {
    fs::read(path).map(drop)
}

/// Each takes the number of a descriptor of `private/a`, which is open for reading.
type Crossing = fn(i32) -> io::Result<()>;

#[rustfmt::skip]
const CROSSINGS: &[(&str, Crossing)] = &[
    ("a link to a file", |_| read("in/file link")),
    ("a link to a folder", |_| read("out/folder link/a")),
    ("a new file behind a link", |_| fs::write("out/folder link/new", "")),
    ("..", |_| read("in/../private/a")),
    ("the list of the folder above", |_| fs::read_dir("out/..").map(drop)),
    ("the list of a granted file's folder", |_| fs::read_dir("private").map(drop)),
    ("/proc's link to the directory", |_| read("/proc/self/cwd/private/a")),
    ("/proc's link to the root", |_| read(format!("/proc/self/root{}/private/a", env::current_dir()?.display()))),
    ("/proc's link to an open file", |fd| File::options().append(true).open(format!("/proc/self/fd/{fd}")).map(drop)),
    ("/proc's files", |_| read("/proc/self/status")),
    ("a descriptor that is only a path", |_| open("private/a", libc::O_PATH)),
    ("one that neither reads nor writes", |_| sys!(SYS_openat, libc::AT_FDCWD, c"private/a".as_ptr(), 3)),
    ("a hard link to a private file", |_| fs::hard_link("private/a", "out/link")),
    ("a hard link to what may be read", |_| fs::hard_link("in/a", "out/other link")),
    ("a hard link out", |_| fs::hard_link("out/a", "private/link")),
    ("a move in", |_| fs::rename("private/b", "out/moved")),
    ("a move of what may be read", |_| fs::rename("in/b", "out/also moved")),
    ("a move out", |_| fs::rename("out/b", "private/moved")),
    ("writing what may be read", |_| fs::write("in/a", "")),
    ("emptying it as it is opened", |_| open("in/a", libc::O_TRUNC)),
    ("truncating it", |_| sys!(SYS_truncate, c"in/a".as_ptr(), 0_i64)),
    ("removing it", |_| fs::remove_file("in/a")),
    ("a new symbolic link", |_| symlink("../private/a", "out/trap")),
    ("a named pipe", |_| sys!(SYS_mknodat, libc::AT_FDCWD, c"out/pipe".as_ptr(), libc::S_IFIFO | 0o600, 0)),
    ("a setuid file", |_| File::options().write(true).create_new(true).mode(0o4700).open("out/setuid").map(drop)),
    ("a device", |_| {
        let (here, flag) = (libc::AT_FDCWD, libc::RENAME_WHITEOUT);
        match sys!(SYS_renameat2, here, c"out/missing".as_ptr(), here, c"out/device".as_ptr(), flag) {
            // The kernel has got as far as looking for it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }),
    ("a move of the granted folder", |_| fs::rename("out", "private/out")),
];

fn cross(_: &Context, file: Descriptor) -> anyhow::Result<Vec<String>> {
    let crossed = CROSSINGS
        .iter()
        .filter(|it| it.1(file.as_fd().as_raw_fd()).is_ok());
    Ok(crossed.map(|it| it.0.to_owned()).collect())
}

fn nothing_crosses_the_edge(way: Way) {
    let _top = enter_folders();
    let file = || OwnedFd::from(File::open("private/a").unwrap()).into();
    for abi in [1, 2, 3, i32::MAX] {
        let crossed = way.plain().sandbox(sandbox(abi)).isolate(file(), cross);
        assert_eq!(crossed.unwrap(), [""; 0], "ABI {abi}");
        assert_eq!(fs::read_to_string("in/a").unwrap(), "in/a");
    }
    let all = Vec::from_iter(CROSSINGS.iter().map(|it| it.0));
    assert_eq!(way.plain().isolate(file(), cross).unwrap(), all);
}

fn a_grant_of_proc_shows_no_other_process(way: Way) {
    let shown: fn(&Context, u32) -> _ = |_, program| {
        // Under `fork_each_call` the second is the fork that relays.
        let others = [program, std::os::unix::process::parent_id()];
        let opens = |pid, name| File::open(format!("/proc/{pid}/{name}")).is_ok();
        let of_others = others.map(|pid| ["environ", "maps", "fd/0"].map(|name| opens(pid, name)));
        Ok([
            of_others.as_flattened(),
            &[opens(std::process::id(), "maps")],
        ]
        .concat())
    };
    let confined = way
        .plain()
        .sandbox(Sandbox::new().read("/proc").read("/dev"));
    let only_own = [false, false, false, false, false, false, true];
    assert_eq!(
        confined.isolate(std::process::id(), shown).unwrap(),
        only_own
    );
    let plain = way.plain().isolate(std::process::id(), shown).unwrap();
    assert!(plain[0] && plain[1] && plain[3] && plain[4], "{plain:?}");
}

fn a_link_that_takes_a_granted_folders_place_is_not_followed() {
    let _top = enter_folders();
    let builder = Way::Worker.plain().sandbox(Sandbox::new().read("out/sub"));
    let pool = builder.recycle_after(1).build().unwrap();
    fs::remove_dir("out/sub").unwrap();
    fs::rename("out/folder link", "out/sub").unwrap();
    call(&pool, (), |_, ()| Ok(())).unwrap();
    let error = call(&pool, (), |_, ()| Ok(fs::read("private/a")?)).unwrap_err();
    assert_says(&error, "cannot grant");
}

fn removing_a_grant_inside_another_stops_no_worker() {
    let _top = enter_folders();
    let builder = Way::Worker
        .plain()
        .sandbox(Sandbox::new().write("out").read("out/sub"));
    let pool = builder.recycle_after(1).build().unwrap();
    call(&pool, (), |_, ()| Ok(fs::remove_dir("out/sub")?)).unwrap();
    call(&pool, (), |_, ()| Ok(fs::create_dir("out/sub")?)).unwrap();
}
