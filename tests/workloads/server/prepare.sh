#!/bin/sh
# Makes a database with a day of earlier orders in it.
set -e

mkdir log db
sqlite3 db/orders.db <<'SQL'
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, note TEXT);
CREATE INDEX by_customer ON orders (customer);
INSERT INTO orders (customer, note)
    SELECT value * 7919 % 1000, printf('%0200d', value) FROM generate_series(1, 20000);
SQL
