//! Each way to install, tried outside the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, Launch, Sizing, ValueType, plan, project_root, restore};
use c_tests::{STRICT, copy_into, git_copy, run, unpack};

use crate::{browse, built, from_debian, unpack_deb};

fn the_tool_works(tool: &Path, here: &Path) {
    let command = || {
        let mut command = Command::new(tool);
        command.current_dir(here).env_remove("APPROX_MODULE");
        command
    };
    let server = Launch::new(Flavor::Redis7).config("approx.advisor yes").start();
    browse(&mut server.client(), 0..50);
    assert!(
        run(command().arg("report").arg(format!("unix://{}", server.path("socket").display())))
            .contains("page:*:*")
    );

    let bare = Launch::bare(Flavor::Valkey9.binary()).config("rename-command CONFIG \"\"").start();
    restore(&mut bare.client(), &plan("page:", 1000, Sizing::Independent, &[ValueType::String], 1));
    assert!(run(command().arg("report").arg(bare.path("socket"))).contains("page:*"));
    run(command().arg("evict").arg(bare.path("socket")).args(["KEYS", "300", "--apply"]));
    assert!((700..=703).contains(&bare.client().run("DBSIZE").int()));

    fs::write(here.join("trace.csv"), "key,size\na,10\nb,20\na,10\n").unwrap();
    assert!(run(command().args(["simulate", "--sizes", "100", "trace.csv"])).contains("66.67%"));
    assert!(here.join("approx-results/simulate.svg").exists());
}

fn the_module_holds_a_limit_and_survives_a_panic(module: &Path) {
    for flavor in Flavor::under_test() {
        let launch = |arguments| {
            Launch::bare(flavor.binary()).config(&format!("loadmodule {module:?} {arguments}"))
        };
        let server = launch("maxmemory 90% protect session:*").config("maxmemory 8mb").start();
        let mut client = server.client();
        client.fill("session:", 0..500, 100);
        browse(&mut client, 0..1000);
        assert!(client.info("approx_evicted_keys") > 1000 && client.info("used_memory") < 8 << 20);
        assert_eq!(client.keys("session:*").len(), 500);

        // Each value is of the size of a panic's record, and so changes that record's alignment.
        for values in 1..=4 {
            let faulty = launch("inject-panic command").start();
            faulty.client().fill("small:", 0..values, 50);
            assert!(faulty.client().refusal("APPROX.SIZE").contains("internal error"));
        }
    }
}

fn the_help_is_installed(data: &Path, man_page: &str) {
    assert!(fs::metadata(data.join("man/man1").join(man_page)).unwrap().len() > 500);
    let complete = "source $0; COMP_WORDS=(approx-evict evi); COMP_CWORD=1; _approx__evict approx-evict evi approx-evict; echo $COMPREPLY";
    let script = data.join("bash-completion/completions/approx-evict");
    assert_eq!(run(Command::new("bash").args(["-c", complete]).arg(script)), "evict\n");
}

fn needs_no_glibc_after_2_28(file: &Path) {
    let symbols = run(Command::new("readelf").args(["--wide", "--version-info"]).arg(file));
    let minors = symbols.split("GLIBC_2.").skip(1).map(|rest| {
        rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse::<u32>().unwrap()
    });
    assert!(minors.max().unwrap() <= 28, "{symbols}");
}

/// GitHub's rule for the names of headings.
fn anchors(page: &str) -> Vec<String> {
    let headings = page
        .lines()
        .filter_map(|line| line.strip_prefix('#'))
        .map(|line| line.trim_start_matches(['#', ' ']));
    headings
        .map(|heading| {
            heading
                .to_lowercase()
                .replace(' ', "-")
                .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
        })
        .collect()
}

fn every_link_works(manual: &Path) {
    let pages = fs::read_dir(manual.join("docs")).unwrap().map(|page| page.unwrap().path());
    let pages = pages
        .chain([manual.join("README.md")])
        .filter(|page| page.extension().is_some_and(|end| end == "md"));
    let mut links = 0;
    for page in pages {
        for link in fs::read_to_string(&page)
            .unwrap()
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor =
                || anchors(&fs::read_to_string(&target).unwrap()).contains(&anchor.into());
            assert!(
                target.exists() && (anchor.is_empty() || has_anchor()),
                "{link} in {}",
                page.display()
            );
            links += 1;
        }
    }
    assert!(links > 30);
}

#[test]
fn from_the_debian_package() {
    let outside = tempfile::tempdir().unwrap();
    let (root, module) = (outside.path(), "/usr/lib/redis/modules/approx_evict.so");
    unpack_deb(root);
    let (tool, unpacked) = (root.join("usr/bin/approx-evict"), root.join(&module[1..]));
    the_tool_works(&tool, root);
    the_module_holds_a_limit_and_survives_a_panic(&unpacked);
    every_link_works(&root.join("usr/share/doc/approx-evict"));
    the_help_is_installed(&root.join("usr/share"), "approx-evict-evict.1.gz");
    let unit = fs::read_to_string(from_debian("lib/systemd/system/redis-server.service")).unwrap();
    let allowed = unit.lines().find_map(|line| line.strip_prefix("ExecPaths=")).unwrap();
    assert!(allowed.split(' ').any(|folder| Path::new(module).starts_with(folder)));

    // It finds the module that was installed with it.
    let mut replay = Command::new(tool);
    replay
        .args(["replay", "--brief", "--sizes", "100", "trace.csv", "--server"])
        .arg(Flavor::Redis7.binary());
    assert!(run(replay.current_dir(root).env_remove("APPROX_MODULE")).contains("approx adaptive"));
}

#[test]
fn from_the_tarball() {
    let outside = tempfile::tempdir().unwrap();
    let prefix = outside.path().join("prefix");
    unpack(&built(".tar.gz"), &prefix);
    let (tool, module) = (prefix.join("bin/approx-evict"), prefix.join("lib/libapprox_evict.so"));
    the_tool_works(&tool, outside.path());
    the_module_holds_a_limit_and_survives_a_panic(&module);
    needs_no_glibc_after_2_28(&tool);
    needs_no_glibc_after_2_28(&module);
    every_link_works(&prefix);
    the_help_is_installed(&prefix.join("share"), "approx-evict.1");
}

#[test]
fn with_cargo_from_a_git_url() {
    let outside = tempfile::tempdir().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "install",
        "--quiet",
        "--locked",
        "--debug",
        "approx-evict-cli",
        "--git",
        &git_copy(outside.path()),
    ]);
    cargo
        .arg("--root")
        .arg(outside.path())
        .arg("--target-dir")
        .arg(project_root().join("target/consumer"));
    run(cargo.current_dir(&outside));
    the_tool_works(&outside.path().join("bin/approx-evict"), outside.path());
}

#[test]
fn the_tarball_serves_pkg_config_and_cmake() {
    let outside = tempfile::tempdir().unwrap();
    let (here, prefix) = (outside.path(), outside.path().join("prefix"));
    unpack(&built(".tar.gz"), &prefix);
    copy_into(here, &["c-tests/consumer/main.c", "c-tests/consumer/CMakeLists.txt"]);
    let command = |program: &str| {
        let mut command = Command::new(program);
        command
            .current_dir(here)
            .env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"))
            .env("CMAKE_PREFIX_PATH", &prefix);
        command.env_remove("LD_LIBRARY_PATH").env_remove("MAKEFLAGS");
        command
    };
    let flags = run(command("pkg-config").args(["--cflags", "--libs", "approx-evict"]));
    run(command("cc")
        .args(STRICT)
        .arg("main.c")
        .args(flags.split_whitespace())
        .arg(format!("-Wl,-rpath,{}/lib", prefix.display())));
    run(command("cmake").args(["-S", ".", "-B", "build"]));
    run(command("cmake").args(["--build", "build"]));
    for program in ["a.out", "build/shared", "build/static"] {
        assert_eq!(run(&mut command(here.join(program).to_str().unwrap())), "5000 bytes held\n");
    }
    assert!(run(command("readelf").args(["-d", "a.out"])).contains("[libapprox_evict.so.1]"));
}
