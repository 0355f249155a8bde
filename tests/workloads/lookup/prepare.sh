#!/bin/sh
# shellcheck disable=SC2154

# Four rows fill a page of 4 KiB.
sqlite3 rows.db "
    PRAGMA page_size = 4096;
    CREATE TABLE rows (id INTEGER PRIMARY KEY, body TEXT);
    WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT $MEGABYTES * 1024)
    INSERT INTO rows SELECT id, printf('%01000d', id) FROM ids;"
