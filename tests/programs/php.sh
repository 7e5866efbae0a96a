# PHP with its own allocator switched off, so that every value comes from malloc.
USE_ZEND_ALLOC=0 LD_PRELOAD=$LIB php -r '
    $file = fopen("words.txt", "r");
    for ($round = 0; $round < 15; $round++) {
        $index = [];
        for ($i = 0; $i < 10000; $i++) {
            $words = preg_split("/\s+/", fgets($file));
            $index[substr($words[0], 0, 3)][] = (object) ["words" => $words];
        }
        ksort($index, SORT_STRING);
        echo md5(serialize(unserialize(serialize($index)))), "\n";
    }'
