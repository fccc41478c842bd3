//! `cargo install`, from a git URL and from the package. This is a test binary of its own so that its compiling
//! starves no other test.

#[allow(dead_code, unused_imports)]
#[path = "integration/support/mod.rs"]
mod support;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use support::*;
use tempfile::TempDir;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const PACKAGE: &str = concat!("ringshard-", env!("CARGO_PKG_VERSION"));

#[test]
fn installed_from_a_git_url_it_runs_a_cluster() {
    let scratch = scratch("git");
    // A new repository holds the files as they are now, whatever the state of the checkout's own.
    let repository = scratch.join("ringshard.git");
    let git = |arguments: &str| {
        let mut git = Command::new("git");
        git.current_dir(CHECKOUT).env("GIT_DIR", &repository).env("GIT_WORK_TREE", CHECKOUT);
        git.env_remove("GIT_INDEX_FILE").env("GIT_CONFIG_GLOBAL", "/dev/null");
        complete(git.args(arguments.split(' ')));
    };
    git("init --quiet --initial-branch main");
    git("add --all");
    git("-c user.name=test -c user.email=test@example.invalid commit --quiet --message snapshot");

    let source = ["--git", &format!("file://{}", repository.display()), "--branch", "main"];
    // Offline, cargo reads only repositories that it has fetched. This fetches without asking a registry anything.
    run(cargo(&scratch).arg("install").args(source).arg("absent")).failure("could not find `absent`");
    install_and_run(&scratch, &[&source[..], &["ringshard"]].concat());
}

#[test]
fn installed_from_the_package_it_runs_a_cluster() {
    let scratch = scratch("package");
    let mut package = cargo(&scratch);
    package.args(["package", "--locked", "--offline", "--allow-dirty", "--no-verify", "--manifest-path"]);
    complete(package.arg(Path::new(CHECKOUT).join("Cargo.toml")));
    let archive = scratch.join(format!("target/package/{PACKAGE}.crate"));
    complete(Command::new("tar").current_dir(&scratch).args(["--extract", "--touch", "--file"]).arg(archive));

    let unpacked = scratch.join(PACKAGE);
    let names =
        fs::read_dir(&unpacked).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names: BTreeSet<_> = names.filter(|name| name != ".cargo_vcs_info.json").collect();
    let expected =
        ["Cargo.lock", "Cargo.toml", "Cargo.toml.orig", "LICENSE", "README.md", "docs", "src", "tuning"];
    assert_eq!(Vec::from_iter(names), expected);
    for file in ["docs/ringshard.conf", "docs/ringshard.service"] {
        assert!(unpacked.join(file).exists(), "the package lacks {file}");
    }
    install_and_run(&scratch, &["--path", unpacked.to_str().unwrap()]);
}

/// An empty folder, at the same path each time so that what cargo keeps for that path does not pile up.
fn scratch(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installation").join(name);
    if folder.exists() {
        fs::remove_dir_all(&folder).unwrap();
    }
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// A cargo that reuses the dependencies built for the tests, and leaves the binary under test alone.
fn cargo(scratch: &Path) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.env("CARGO_BUILD_BUILD_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    cargo.env("CARGO_TARGET_DIR", scratch.join("target")).env("CARGO_INCREMENTAL", "0");
    cargo
}

/// Requires success. Unlike [`run`] it has no deadline, since a build may take minutes.
#[track_caller]
fn complete(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}:\n{}", String::from_utf8_lossy(&output.stderr));
}

fn install_and_run(scratch: &Path, source: &[&str]) {
    let (root, ports) = (TempDir::new().unwrap(), Ports::reserve(6));
    let mut install = cargo(scratch);
    complete(
        install.args(["install", "--debug", "--locked", "--offline", "--root"]).arg(root.path()).args(source),
    );
    fs::remove_dir_all(scratch).unwrap();
    let programs = fs::read_dir(root.path().join("bin")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(Vec::from_iter(programs), ["ringshard"]);

    let mut up = Command::new("ringshard");
    up.env_clear().env("PATH", root.path().join("bin")).current_dir(root.path());
    let mut cluster = Process::spawn(up.args(["cluster", "up", "--port", &ports.first().to_string()]));
    cluster.wait_for_output("Ready.");
    let cli = |port: u16, command: &str| redis_cli(&format!("-c -p {port} {command}")).success();
    assert_eq!(cli(ports.first(), "set greeting hello"), "OK\n");
    assert_eq!(cli(ports.first() + 1, "get greeting"), "hello\n");
    cluster.signal(Signal::Interrupt);
    assert!(cluster.finish().success().contains("Stopped."));
}
