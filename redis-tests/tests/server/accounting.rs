//! What the module tells of the keys that it keeps, and of those that have gone.

use approx_harness::{Flavor, Launch, wait_until};

on_every_server!(evictions_count_by_family_whoever_made_them, info_gives_the_protected_bytes);

fn evictions_count_by_family_whoever_made_them(flavor: Flavor) {
    for evictor in ["maxmemory-policy allkeys-lru", "approx.maxmemory 80%"] {
        let config = format!("maxmemory 8mb\napprox.advisor yes\n{evictor}");
        let server = Launch::new(flavor).config(&config).start();
        let client = &mut server.client();
        client.run("SELECT 2");
        client.fill("page:", 0..20_000, 900);
        client.run("SELECT 0");
        client.fill("cart:", 0..2000, 900);
        assert!(client.run("CLIENT INFO").text().contains(" db=0 "));
        let families = client.run("APPROX.FAMILIES").items();
        let counted: u64 = families.iter().map(|family| family.count("evicted_keys")).sum();
        let evicted = client.info("evicted_keys") + client.info("approx_evicted_keys");
        assert!(
            evicted > 10_000 && counted.abs_diff(evicted) < evicted / 5,
            "{counted}, {evicted}"
        );
    }
}

fn info_gives_the_protected_bytes(flavor: Flavor) {
    let server = Launch::new(flavor).config("approx.maxmemory 1gb\napprox.protect job:*").start();
    let client = &mut server.client();
    client.fill("page:", 0..6000, 900);
    client.fill("job:", 0..3000, 900);
    let bytes = client.usage("job:*");
    wait_until("they are measured", || {
        client.info("approx_protected_bytes").abs_diff(bytes) < bytes / 8
    });
    client.run("APPROX.PROTECT DEL job:*");
    assert_eq!(client.info("approx_protected_bytes"), 0);
}
