//! A test binary that lacks `init_for_tests!`.

use multi_proc::{ErrorKind, Pool, isolate};

#[test]
fn both_ways_in_say_which_line_to_add() {
    for error in [
        Pool::new(1).unwrap_err(),
        isolate((), |_, ()| Ok(())).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        let text = error.to_string();
        assert!(text.contains("`multi_proc::init();`"), "{text}");
        assert!(text.contains("`multi_proc::init_for_tests!();`"), "{text}");
    }
}
