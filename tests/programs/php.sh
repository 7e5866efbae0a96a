# PHP with its deep-bound extensions: as shipped, and then with every value coming from malloc.
cat >script.php <<'END'
<?php
$file = fopen("words.txt", "r");
for ($round = 0; $round < 15; $round++) {
    $index = [];
    for ($i = 0; $i < 10000; $i++) {
        $words = preg_split("/\s+/", fgets($file));
        $index[substr($words[0], 0, 3)][] = (object) ["words" => $words];
    }
    ksort($index, SORT_STRING);
    echo md5(serialize(unserialize(serialize($index)))), "\n";
}
END
LD_PRELOAD=$LIB php script.php
USE_ZEND_ALLOC=0 LD_PRELOAD=$LIB php script.php
