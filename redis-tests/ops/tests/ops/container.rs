//! The Dockerfile's steps and the arguments of docs/containers.md, with no container: a directory stands
//! for each stage, and the test servers for the base images.

use std::fs;
use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, Launch, project_root};
use c_tests::run;

use crate::browse;

const DOCKERFILE: &str = include_str!("../../../../Dockerfile");
const PAGE: &str = include_str!("../../../../docs/containers.md");

/// Returns the arguments of CMD.
fn build(source: &Path, image: &Path) -> Vec<String> {
    let mut default_arguments = Vec::new();
    for line in DOCKERFILE.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match Vec::from_iter(line.split(' '))[..] {
            ["ARG" | "FROM", ..] | ["WORKDIR", "/src"] | ["RUN", "apt-get", ..] => {}
            ["COPY", ".", "."] => {
                let copy = "tar -c --anchored --exclude-from <(sed 's|^|./|' .dockerignore) . | tar -x -C $0";
                run(Command::new("bash")
                    .args(["-c", copy])
                    .arg(source)
                    .current_dir(project_root()));
                let built = project_root().join("target/container");
                fs::create_dir_all(&built).unwrap();
                std::os::unix::fs::symlink(built, source.join("target")).unwrap();
            }
            ["RUN", "cargo", ref arguments @ ..] => {
                // Optimizing would take minutes, and changes no step.
                let quick = [
                    ("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"),
                    ("CARGO_PROFILE_RELEASE_LTO", "off"),
                ];
                let mut cargo = Command::new(env!("CARGO"));
                run(cargo
                    .args(arguments)
                    .envs(quick)
                    .env_remove("CARGO_TARGET_DIR")
                    .current_dir(source));
            }
            ["COPY", "--from=build", from, to] => {
                let to = image.join(&to[1..]);
                fs::create_dir_all(to.parent().unwrap()).unwrap();
                fs::copy(source.join(from.strip_prefix("/src/").unwrap()), to).unwrap();
            }
            ["CMD", ..] => default_arguments = serde_json::from_str(&line[4..]).unwrap(),
            _ => panic!("this test cannot follow {line:?}"),
        }
    }
    default_arguments
}

#[test]
fn the_image_builds_and_starts_with_each_set_of_arguments() {
    let [source, image] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let by_default = build(source.path(), image.path());
    let docker = PAGE.lines().find(|line| line.starts_with("docker run")).unwrap();
    let docker = docker.split_once(" approx-redis ").unwrap().1.split(' ').map(String::from);
    let kubernetes = PAGE.lines().filter_map(|line| line.strip_prefix("    - "));
    let kubernetes = kubernetes.map(|word| serde_json::from_str(word).unwrap());
    let sets = [
        (by_default, "Nothing to gain"),
        (docker.collect(), "page:*"),
        (kubernetes.collect(), "Switched on"),
    ];
    for (arguments, reported) in sets {
        let in_image = |word: &String| {
            word.strip_prefix('/')
                .map_or(word.clone(), |path| image.path().join(path).display().to_string())
        };
        let arguments: Vec<_> = arguments.iter().map(in_image).collect();
        for flavor in Flavor::under_test() {
            let launch = Launch::bare(flavor.binary())
                .arguments(&Vec::from_iter(arguments.iter().map(String::as_str)));
            let server = launch.tcp().start();
            browse(&mut server.client(), 0..50);
            let mut tool = Command::new(image.path().join("usr/local/bin/approx-evict"));
            let printed = run(tool.args(["report", "-p", &server.port.to_string()]));
            assert!(printed.contains(reported) && !printed.contains("Problems"), "{printed}");
        }
    }
}
