# A database in memory, whose allocator keeps pointers past a header of its own.
LD_PRELOAD=$LIB sqlite3 :memory: 'create table t(w)' '.import words.txt t' 'create index i on t(w)' \
    'select count(distinct substr(w, 1, 5)), max(w) from t'
