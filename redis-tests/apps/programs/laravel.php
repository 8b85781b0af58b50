<?php

// Usage: laravel.php SOCKET write|read. Reading prints how many jobs and sessions are whole.

declare(strict_types=1);

use Illuminate\Cache\RedisStore;
use Illuminate\Cache\Repository;
use Illuminate\Container\Container;
use Illuminate\Queue\RedisQueue;
use Illuminate\Redis\RedisManager;
use Illuminate\Session\CacheBasedSessionHandler;
use Illuminate\Session\Store;

foreach (['Cache', 'Container', 'Queue', 'Redis', 'Session'] as $part) {
    require_once "Illuminate/$part/autoload.php";
}
// Laravel 8 predates PHP 8.2.
error_reporting(E_ALL & ~E_DEPRECATED);

[, $socket, $step] = $argv;
// The prefixes are those of a new application's config files.
$config = ['options' => ['prefix' => 'laravel_database_'], 'default' => ['host' => $socket, 'port' => 0]];
$redis = new RedisManager(new Container(), 'phpredis', $config);
$cache = new Repository(new RedisStore($redis, 'laravel_cache'));
$queue = new RedisQueue($redis);
$queue->setContainer(new Container());
$sessions = new CacheBasedSessionHandler($cache, 120);
$jar = "$socket.cookies";

if ($step === 'write') {
    for ($id = 0; $id < 50; $id++) {
        $cache->put("product:$id", 'page', 3600);
        $id % 2 ? $queue->push('Mail') : $queue->later(0, 'Mail');
        $session = new Store('session', $sessions);
        $session->put('cart', 'full');
        $session->save();
        file_put_contents($jar, $session->getId() . "\n", FILE_APPEND);
    }
} else {
    $found = 0;
    while ($queue->pop()) {
        $found++;
    }
    foreach (file($jar, FILE_IGNORE_NEW_LINES) as $id) {
        $session = new Store('session', $sessions, $id);
        $session->start();
        $found += $session->get('cart') === 'full' ? 1 : 0;
    }
    echo $found, "\n";
}
