//! Servers that say less than Redis does, as managed services do. A proxy stands for each.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use approx_harness::{Server, cluster_of, wait_until};

use super::*;
use crate::deleting::{DAY, idle_strings};
use crate::{assert_has, json, tool, url};

/// Copies one value of the protocol, and collects its strings.
fn copy_value(
    input: &mut impl BufRead,
    raw: &mut Vec<u8>,
    strings: &mut Vec<String>,
) -> Option<()> {
    let mut line = String::new();
    input.read_line(&mut line).ok().filter(|&read| read > 0)?;
    raw.extend(line.as_bytes());
    match (line.as_bytes()[0], line[1..].trim().parse::<usize>()) {
        (b'*', Ok(count)) => (0..count).try_for_each(|_| copy_value(input, raw, strings))?,
        (b'$', Ok(len)) => {
            let mut bytes = Vec::new();
            input.take(len as u64 + 2).read_to_end(&mut bytes).ok()?;
            strings.push(String::from_utf8_lossy(&bytes[..len]).into());
            raw.extend(bytes);
        }
        _ => {}
    }
    Some(())
}

/// `answer` is given a command's words and the strings of the server's reply. It can put another reply
/// in its place.
fn proxy(
    server: &Server,
    answer: impl Fn(&[String], &[String]) -> Option<String> + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, socket) = (listener.local_addr().unwrap(), server.path("socket"));
    let serve = move |outer: std::net::TcpStream| -> Option<()> {
        outer.set_nodelay(true).ok()?;
        let inner = UnixStream::connect(&socket).ok()?;
        let (mut commands, mut replies) = (BufReader::new(&outer), BufReader::new(&inner));
        loop {
            let (mut command, mut words, mut reply, mut strings) = Default::default();
            copy_value(&mut commands, &mut command, &mut words)?;
            (&inner).write_all(&command).ok()?;
            copy_value(&mut replies, &mut reply, &mut strings)?;
            (&outer).write_all(&answer(&words, &strings).map_or(reply, String::into_bytes)).ok()?;
        }
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|outer| _ = serve(outer)));
    address
}

fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

#[test]
fn a_service_that_lists_no_database_still_gets_a_report() {
    let server = managed(Flavor::Redis8).start();
    server.client().fill("page:", 0..1000, 200);
    let address = proxy(&server, |words, _| match words[0].as_str() {
        "INFO" if words.len() == 1 => Some(bulk("redis_version:7.1\r\nrole:master\r\n")),
        "INFO" | "OBJECT" | "MEMORY" => Some("-ERR unknown\r\n".into()),
        _ => None,
    });
    let report = json(&format!("report {address}"));
    assert_eq!([&family(&report, "page:*")["keys"], &report["databases"][0]["keys"]], [1000, 1000]);
    assert!(report["memory"].is_null());
    assert_has(&tool(&format!("evict {address} KEYS 1 --apply")).unwrap_err(), &["refuses OBJECT"]);
}

#[test]
fn leftovers_of_lfu_are_found_without_the_time_in_info() {
    let server =
        Launch::bare(Flavor::Redis7.binary()).config("maxmemory-policy allkeys-lfu").start();
    let client = &mut server.client();
    client.fill("recent:", 0..100, 100);
    client.run("CONFIG SET maxmemory-policy allkeys-lru");
    idle_strings(client, "old:", 1000, DAY);
    let address = proxy(&server, |words, strings| {
        (words[0] == "INFO").then(|| bulk(&strings[0].replace("server_time_usec", "other")))
    });
    assert_has(&tool(&format!("evict {address} IDLE 1h --apply")).unwrap(), &["100 keys", "LFU"]);
    assert_eq!((client.keys("recent:*").len(), db_size(client)), (100, 100));
}

#[test]
fn a_rate_limit_bounds_the_commands_of_a_report() {
    let server = managed(Flavor::Redis8).start();
    server.client().run("DEBUG POPULATE 20000 page");
    let commands = Arc::new(AtomicU64::new(0));
    let counter = commands.clone();
    let address = proxy(&server, move |_, _| {
        counter.fetch_add(1, Relaxed);
        None
    });
    let began = std::time::Instant::now();
    let report = json(&format!("report {address} --rate 500 --samples 200"));
    assert_eq!(report["sampled_keys"], 200);
    assert_near(number(&family(&report, "page:*")["keys"]), 20_000.0, 0.01);
    // Only a lower bound on the time, which a busy machine cannot break.
    assert!(commands.load(Relaxed) as f64 <= 500.0 * began.elapsed().as_secs_f64() + 100.0);
}

#[test]
fn a_cluster_is_reached_by_the_endpoint_that_it_prefers() {
    let (nodes, mut clients) =
        cluster_of(managed(Flavor::Redis8).config("cluster-announce-hostname localhost"));
    wait_until("the hostnames are known", || {
        clients[0].run("CLUSTER NODES").text().matches(",localhost").count() == 4
    });
    clients[2].run("SET {a} v");
    let node = |seed: &Server| {
        json(&format!("report {}", url(seed)))["largest_keys"][0]["node"].to_string()
    };
    assert_has(&node(&nodes[0]), &["127.0.0.1:"]);

    let by_name = "cluster-announce-hostname localhost\ncluster-preferred-endpoint-type hostname";
    let (nodes, mut clients) = cluster_of(managed(Flavor::Redis8).config(by_name));
    wait_until("the hostnames are known", || {
        clients[0].run("CLUSTER NODES").text().matches(",localhost").count() == 4
    });
    clients[2].run("SET {a} v");
    assert_has(&node(&nodes[0]), &["localhost:"]);
}
