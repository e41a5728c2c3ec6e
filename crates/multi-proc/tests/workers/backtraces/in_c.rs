//! Backtraces through a real C library.

use super::*;
use crate::faulty::{Library, call};

pub fn each_kind_of_bug_is_named(way: Way) {
    let bugs = [
        ("reads_null", SIGSEGV, "   0: reads_null\n"),
        ("reads_null", SIGSEGV, "faulty.c:14\n"),
        ("passes_null", SIGSEGV, "   1: passes_null\n"),
        ("calls_null", SIGSEGV, "   1: calls_null\n"),
        ("calls_null", SIGSEGV, "faulty::call"),
        ("aborts", SIGABRT, ": aborts\n"),
        ("traps", libc::SIGILL, "   0: traps\n"),
        ("frees_twice", SIGABRT, ": frees_twice\n"),
        ("recurses", SIGABRT, "   0: recurses\n"),
        ("starts_threads", SIGSEGV, "   0: faults_on_a_thread\n"),
        ("calls_the_smasher", SIGABRT, ": smashes_its_stack\n"),
    ];
    let library = Library::compile();
    let results = way.run(bugs.map(|bug| library.function(bug.0)), call);
    for (result, (_, signal, words)) in results.into_iter().zip(bugs) {
        assert_crash(&result.unwrap_err(), signal, words);
    }
}

pub fn an_endless_loop_is_named(way: Way) {
    let library = Library::compile();
    let way = way.task_timeout(ample()).grace(Duration::ZERO);
    let [result] = way.run([library.function("spins")], call);
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_names(&error, "   0: spins\n");
}

pub fn a_library_that_has_changed_gives_offsets_and_no_wrong_names() {
    let library = Library::compile();
    let crashes = [(); 2].map(|()| library.function("reads_null"));
    let [rebuilt, replaced] = Way::new(Kind::Map).run(crashes, call);
    library.recompile("-fstack-protector-all");
    assert_names(&rebuilt.unwrap_err(), "0: <unknown>\n             in /");
    // Opening this would block.
    std::fs::remove_file(library.path()).unwrap();
    nix::unistd::mkfifo(&library.path(), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_names(&replaced.unwrap_err(), "libfaulty.so+0x");
}
