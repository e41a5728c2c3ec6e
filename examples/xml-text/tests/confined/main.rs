//! Real C libraries in the sandbox, with no `allow_syscall`.

#[cfg(all(target_os = "linux", not(multi_portable)))]
mod libraries;

use multi_proc::{Pool, Sandbox};
use multi_testkit::{Need, Suite, cases};
use std::fs;
use std::process::{Command, ExitCode};

const LIBXML2: Need = ("Linux and libxml2", || {
    // SAFETY: the library's constructors may run at any time.
    let is_there = |name| unsafe { libloading::Library::new(name) }.is_ok();
    cfg!(not(multi_portable)) && ["libxml2.so.2", "libxml2.so.16"].into_iter().any(is_there)
});

const LANDLOCK: Need = ("Landlock", || {
    let builder = Pool::builder()
        .workers(1)
        .sandbox(Sandbox::new().read("/proc"));
    !(builder.build()).is_err_and(|it| it.to_string().contains("needs Landlock"))
});

fn main() -> ExitCode {
    let cases = cases![
        only_a_plain_pool_leaks_the_canary,
        a_folder_of_the_users_is_read
    ];
    let suite = Suite::new().cases(
        cases
            .into_iter()
            .map(|it| it.needs(LIBXML2).needs(LANDLOCK)),
    );
    #[cfg(all(target_os = "linux", not(multi_portable)))]
    let suite = suite.cases(libraries::cases());
    suite.run()
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn only_a_plain_pool_leaks_the_canary() {
    let output = output_of(&mut Command::new(env!("CARGO_BIN_EXE_xml-text")));
    let (plain, confined) = output.split_once("\n\n").unwrap();
    assert!(
        plain.contains(r#"hostile.xml: "Invoice the-canary-has-sung""#),
        "{plain}"
    );
    assert!(
        confined.contains("hostile.xml") && !confined.contains("has-sung"),
        "{confined}"
    );
    for part in [plain, confined] {
        let good = part
            .lines()
            .filter(|it| it.starts_with("  ") && !it.contains("hostile"));
        let expected = [
            r#"book.xml: "Salt & Iron It began late.""#,
            r#"entity.xml: "From Acme Ltd, with <care>""#,
            r#"latin-1.xml: "Grüße""#,
            r#"shift-jis.xml: "日本語""#,
            r#"utf-16.xml: "Ω""#,
            r#"windows-1252.xml: "“€5”""#,
        ];
        assert_eq!(Vec::from_iter(good.map(str::trim)), expected);
    }
}

fn a_folder_of_the_users_is_read() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("a.XML", "\u{feff}<a>one\r\ntwo</a>"),
        ("b.xml", "<a>"),
        ("c.txt", ""),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let output = output_of(Command::new(env!("CARGO_BIN_EXE_xml-text")).arg(folder.path()));
    assert_eq!(
        output,
        "  a.XML: \"one two\"\n  b.xml: task 1: it is not well-formed XML\n"
    );
}
