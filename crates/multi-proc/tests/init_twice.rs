//! A test binary in which two modules have each written `init_for_tests!()`.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

static RUNS: [AtomicU32; 3] = [const { AtomicU32::new(0) }; 3];

/// A constructor, such as the crates `ctor` and `inventory` make.
macro_rules! constructor {
    ($place:literal) => {
        const _: () = {
            extern "C" fn count() {
                RUNS[$place].fetch_add(1, Relaxed);
            }
            #[used]
            #[cfg_attr(
                target_os = "macos",
                unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
            )]
            #[cfg_attr(not(target_os = "macos"), unsafe(link_section = ".init_array"))]
            static ENTRY: extern "C" fn() = count;
        };
    };
}

constructor!(0);
multi_proc::init_for_tests!();
constructor!(1);
multi_proc::init_for_tests!();
constructor!(2);

#[test]
fn every_constructor_runs_once_in_a_worker() {
    let runs = multi_proc::isolate((), |_, ()| Ok(RUNS.each_ref().map(|it| it.load(Relaxed))));
    assert_eq!(runs.unwrap(), [1, 1, 1]);
}
