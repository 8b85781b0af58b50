//! The names under which well-known frameworks keep queues and sessions.

pub struct Framework {
    /// What its keys are, for the operator. That of sessions ends in "sessions".
    pub kind: &'static str,
    /// Any of these gives it away.
    pub patterns: &'static [&'static str],
    /// Keys that belong with it, and may not be there yet. An empty queue is no key.
    pub companions: &'static [&'static str],
    /// Parts that follow a prefix of the application's own.
    pub marks: &'static [&'static str],
    /// If not 0, a name is any prefix and then a random id of this many letters and digits.
    pub id_len: usize,
    /// A queue is one key among millions, so these are asked for by name as well.
    pub usual_names: &'static [&'static str],
}

const NONE: Framework =
    Framework { kind: "", patterns: &[], companions: &[], marks: &[], id_len: 0, usual_names: &[] };

pub const CELERY: &str = "Celery queues and results";

/// The first row that fits a name counts. Patterns go before marks, and marks before ids.
pub const FRAMEWORKS: &[Framework] = &[
    Framework { kind: "Django sessions", marks: &[":django.contrib.sessions."], ..NONE },
    Framework { kind: "Rails sessions", marks: &["_session_id:"], ..NONE },
    Framework { kind: "Spring sessions", marks: &["spring:session:"], ..NONE },
    Framework { kind: "PHP sessions", marks: &["PHPREDIS_SESSION:"], ..NONE },
    Framework { kind: "Magento sessions", patterns: &["sess_*"], ..NONE },
    // The second is Express's.
    Framework { kind: "sessions", patterns: &["session:*", "sess:*"], ..NONE },
    Framework { kind: "Laravel sessions", id_len: 40, ..NONE },
    Framework {
        kind: "Laravel queues",
        patterns: &["queues:*"],
        marks: &["_queues:", "-queues:", ":queues:", "_horizon:"],
        usual_names: &[
            "queues:default",
            "laravel_database_queues:default",
            "laravel-database-queues:default",
        ],
        ..NONE
    },
    Framework {
        kind: "Resque queues",
        marks: &["resque:"],
        usual_names: &["resque:queues"],
        ..NONE
    },
    Framework {
        kind: "asynq queues",
        patterns: &["asynq:*"],
        usual_names: &["asynq:queues"],
        ..NONE
    },
    Framework {
        kind: "Sidekiq queues",
        patterns: &["queue:*", "queues"],
        companions: &["queue:*", "queues", "schedule", "retry", "dead", "processes"],
        usual_names: &["queue:default", "queues"],
        ..NONE
    },
    Framework { kind: "RQ queues", patterns: &["rq:*"], usual_names: &["rq:queues"], ..NONE },
    Framework {
        kind: CELERY,
        patterns: &["celery*", "_kombu.*"],
        companions: &["celery*", "_kombu.*", "unacked*"],
        marks: &["_kombu."],
        usual_names: &["celery", "_kombu.binding.celery"],
        ..NONE
    },
    Framework { kind: "BullMQ queues", patterns: &["bull:*", "{bull}:*"], ..NONE },
    Framework {
        kind: "Hangfire queues",
        patterns: &["{hangfire}:*", "hangfire:*"],
        usual_names: &["{hangfire}:queues"],
        ..NONE
    },
];
