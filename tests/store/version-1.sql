BEGIN TRANSACTION;
CREATE TABLE documents (
        kind TEXT NOT NULL,
        key TEXT NOT NULL,
        value TEXT NOT NULL,
        PRIMARY KEY (kind, key)
    ) WITHOUT ROWID;
INSERT INTO "documents" VALUES('credentials','["team", "acme"]cred-01a28aec-0425-7db8-b0fd-66139568a6f8','{"id":"cred-01a28aec-0425-7db8-b0fd-66139568a6f8","owner":{"principal":"team","org":"acme"},"name":"token","created_at":1797627053.0938494,"updated_at":1797627053.0939002,"delivery":{"variable":"TOKEN","file":null,"header":null},"kind":"","sealed":"gAAAAABrJZytT2zu3HDj0FJN0yejoi56tq8uVgIq6Zg9fw60RDwkgvW4sHPB01KM-q8L4QIVOauvsVWgKlSBo47Ub68eDMYRtiqfz38i_hPA01op3SX7CpKHrUVZim07EUyPGBbgt2dp","version":1,"variables":["TOKEN"],"username":"","labels":{},"expires_at":null}');
INSERT INTO "documents" VALUES('keys','85d553534a3fc6781cee7b53557efa6cdbb7b2bc00e855829ea8d10409ebb80c','{"id":"key-23919226e0abce82","digest":"85d553534a3fc6781cee7b53557efa6cdbb7b2bc00e855829ea8d10409ebb80c","owner":{"principal":"team","org":"acme"},"scopes":["write:sandbox","exec:sandbox","attach:sandbox","read:sandbox"],"created_at":1797627053.0825806,"name":""}');
INSERT INTO "documents" VALUES('policies','strict','{"policy":{"name":"strict","default":"deny","allow":[],"deny":[],"precedence":"deny","dns":[],"headers":{}},"label":"strict","description":""}');
INSERT INTO "documents" VALUES('quotas','org/acme','{"persistent":null,"ephemeral":5,"disk_mb":null,"storage_mb":null}');
INSERT INTO "documents" VALUES('snapshot','["team", "acme"]snap-01a28aec-0494-7d8c-b5b3-166d9a1e1c51','{"id":"snap-01a28aec-0494-7d8c-b5b3-166d9a1e1c51","owner":{"principal":"team","org":"acme"},"created_at":1797627053.204866,"name":"first","description":"","labels":{},"size_bytes":184320,"ready":true,"sandbox_id":"01a28aec-043b-7ff1-8950-f8829652943c","spec":{"template":"base","image":{"digest":"sha256:fa70deff6838b00f958f796c3e65145df75e0b4c4a64734a13c4353dec280da8","user":"user","workdir":"/workspace","env":{"SSL_CERT_FILE":"/etc/ssl/certs/ca-certificates.crt","REQUESTS_CA_BUNDLE":"/etc/ssl/certs/ca-certificates.crt","NODE_EXTRA_CA_CERTS":"/etc/ssl/certs/ca-certificates.crt","LANG":"C.UTF-8"}},"tier":"persistent","disk_mb":5120,"limits":{"cpu":2.0,"memory_mb":2048,"max_processes":1024,"memory_high_mb":null},"user":"user","workdir":"/workspace","env":{"A":"b"},"labels":{"k":"v"},"auto_resume":false,"network":{"name":"default","default":"deny","allow":["example.com:443"],"deny":[],"precedence":"deny","dns":[],"headers":{}},"exposure":{"public":false,"ports":null,"host_header":"localhost:${PORT}","revocations":0},"image_reference":"","snapshot":"","mounts":[{"path":"/data","volume":"vol-01a28aec-0429-7133-af8b-0fe8210d7cb4","host_path":"","read_only":false,"host_root":"","mounted_at":1797627053.1155126}],"provisioning":{"credentials":["cred-01a28aec-0425-7db8-b0fd-66139568a6f8"],"repositories":[],"scripts":[],"timeout":0.0},"startup":{"main":[],"start":"","ready":"","ready_port":0,"ready_timeout":60.0,"user":"","workdir":""},"notes":{}},"external":{"user_id":"u1","project_id":"","workspace_id":""}}');
INSERT INTO "documents" VALUES('volume','["team", "acme"]vol-01a28aec-0429-7133-af8b-0fe8210d7cb4','{"id":"vol-01a28aec-0429-7133-af8b-0fe8210d7cb4","owner":{"principal":"team","org":"acme"},"created_at":1797627053.0970948,"name":"data","description":"","labels":{},"size_bytes":1073741824,"ready":true,"source":""}');
CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        at REAL NOT NULL,
        type TEXT NOT NULL,
        principal TEXT NOT NULL,
        org TEXT NOT NULL,
        actor TEXT NOT NULL,
        sandbox_id TEXT,
        state TEXT,
        data TEXT NOT NULL
    );
INSERT INTO "events" VALUES(1,1.79762705308262038233e+09,'key.created','team','acme','@operator',NULL,NULL,'{"key_id": "key-23919226e0abce82", "scopes": ["attach:sandbox", "exec:sandbox", "read:sandbox", "write:sandbox"]}');
INSERT INTO "events" VALUES(2,1.79762705308815789228e+09,'quota.set','@operator','','@operator',NULL,NULL,'{"org": "acme", "persistent": null, "ephemeral": 5, "disk_mb": null, "storage_mb": null}');
INSERT INTO "events" VALUES(3,1.79762705309104752543e+09,'policy.set','@operator','','@operator',NULL,NULL,'{"policy": "strict"}');
INSERT INTO "events" VALUES(4,1.79762705309421110151e+09,'credential.created','team','acme','team',NULL,NULL,'{"credential_id": "cred-01a28aec-0425-7db8-b0fd-66139568a6f8", "name": "token", "version": 1}');
INSERT INTO "events" VALUES(5,1.79762705311141633983e+09,'volume.created','team','acme','team',NULL,NULL,'{"volume_id": "vol-01a28aec-0429-7133-af8b-0fe8210d7cb4", "name": "data", "size_bytes": 1073741824}');
INSERT INTO "events" VALUES(6,1.79762705311636090282e+09,'sandbox.created','team','acme','team','01a28aec043b7ff18950f8829652943c','creating','{"reason": "request"}');
INSERT INTO "events" VALUES(7,1.79762705319866561894e+09,'provisioning.step','team','acme','@system','01a28aec043b7ff18950f8829652943c',NULL,'{"step": "credentials", "index": 0, "detail": "Giving the credentials"}');
INSERT INTO "events" VALUES(8,1.7976270531995282173e+09,'provisioning.completed','team','acme','@system','01a28aec043b7ff18950f8829652943c',NULL,'{"seconds": 0.001}');
INSERT INTO "events" VALUES(9,1.79762705320009016996e+09,'sandbox.started','team','acme','team','01a28aec043b7ff18950f8829652943c','running','{"reason": "request"}');
INSERT INTO "events" VALUES(10,1.79762705326999163626e+09,'snapshot.created','team','acme','team',NULL,NULL,'{"snapshot_id": "snap-01a28aec-0494-7d8c-b5b3-166d9a1e1c51", "name": "first", "size_bytes": 184320}');
INSERT INTO "events" VALUES(11,1.7976270532795908451e+09,'sandbox.stopped','team','acme','team','01a28aec043b7ff18950f8829652943c','stopped','{"reason": "request"}');
INSERT INTO "events" VALUES(12,1.79762705327962088583e+09,'billing.sandbox-hour','team','acme','@system','01a28aec043b7ff18950f8829652943c',NULL,'{"seconds": 0.079, "hours": 2.2083322207132975e-05, "tier": "persistent", "cpu": 2.0, "memory_mb": 2048, "disk_mb": 5120}');
CREATE TABLE sandboxes (
        id TEXT PRIMARY KEY,
        principal TEXT NOT NULL,
        org TEXT NOT NULL,
        name TEXT,
        receipt TEXT,
        machine TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        tier TEXT NOT NULL,
        disk_mb INTEGER NOT NULL,
        created_at REAL NOT NULL,
        due_at REAL,
        record TEXT NOT NULL
    );
INSERT INTO "sandboxes" VALUES('01a28aec043b7ff18950f8829652943c','team','acme','work',NULL,'98ec740945296edc6c20cfc9','stopped','persistent',5120,1.79762705311526155465e+09,NULL,'{"id":"01a28aec-043b-7ff1-8950-f8829652943c","name":"work","owner":{"principal":"team","org":"acme"},"machine":"98ec740945296edc6c20cfc9","spec":{"template":"base","image":{"digest":"sha256:fa70deff6838b00f958f796c3e65145df75e0b4c4a64734a13c4353dec280da8","user":"user","workdir":"/workspace","env":{"SSL_CERT_FILE":"/etc/ssl/certs/ca-certificates.crt","REQUESTS_CA_BUNDLE":"/etc/ssl/certs/ca-certificates.crt","NODE_EXTRA_CA_CERTS":"/etc/ssl/certs/ca-certificates.crt","LANG":"C.UTF-8"}},"tier":"persistent","disk_mb":5120,"limits":{"cpu":2.0,"memory_mb":2048,"max_processes":1024,"memory_high_mb":null},"user":"user","workdir":"/workspace","env":{"A":"b"},"labels":{"k":"v"},"auto_resume":false,"network":{"name":"default","default":"deny","allow":["example.com:443"],"deny":[],"precedence":"deny","dns":[],"headers":{}},"exposure":{"public":false,"ports":null,"host_header":"localhost:${PORT}","revocations":0},"image_reference":"","snapshot":"","mounts":[{"path":"/data","volume":"vol-01a28aec-0429-7133-af8b-0fe8210d7cb4","host_path":"","read_only":false,"host_root":"","mounted_at":1797627053.1155126}],"provisioning":{"credentials":["cred-01a28aec-0425-7db8-b0fd-66139568a6f8"],"repositories":[],"scripts":[],"timeout":0.0},"startup":{"main":[],"start":"","ready":"","ready_port":0,"ready_timeout":60.0,"user":"","workdir":""},"notes":{}},"state":"stopped","clocks":{"idle_seconds":900.0,"ttl_seconds":0.0,"hard_ttl_seconds":0.0,"grace_seconds":0.0,"soft_deadline":null,"hard_deadline":null,"keepalive_until":null},"created_at":1797627053.1152616,"updated_at":1797627053.2796504,"active_at":1797627053.20009,"reason":"request","started_at":1797627053.2000885,"stopped_at":1797627053.2795885,"running_since":null,"due_at":null,"external":{"user_id":"u1","project_id":"","workspace_id":""},"diagnostic":null,"receipt":null,"exit_code":null}');
CREATE UNIQUE INDEX sandboxes_by_name ON sandboxes (principal, org, name);
CREATE UNIQUE INDEX sandboxes_by_receipt ON sandboxes (principal, org, receipt) WHERE receipt IS NOT NULL;
CREATE INDEX sandboxes_by_owner ON sandboxes (principal, org, created_at, id);
CREATE INDEX sandboxes_by_age ON sandboxes (created_at, id);
CREATE INDEX sandboxes_by_state ON sandboxes (state);
CREATE INDEX sandboxes_by_due ON sandboxes (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX events_by_owner ON events (principal, org);
CREATE INDEX events_by_sandbox ON events (sandbox_id);
CREATE INDEX events_of_timelines ON events (sandbox_id) WHERE state IS NOT NULL;
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('events',12);
COMMIT;
PRAGMA user_version = 1;
