# Another preloaded library, whose clocks allocate, after cgc and before it.
LD_PRELOAD=$LIB faketime '2001-02-03 04:05:06' date +%F
faker=$(faketime now printenv LD_PRELOAD)
for order in "$LIB $faker" "$faker $LIB"; do
    FAKETIME='@2001-02-03 04:05:06' LD_PRELOAD=$order perl -MPOSIX -e '
        my $text = "x" x 1000;
        for (1 .. 60) { my @copies = map { "$text$_" } 1 .. 1000; undef @copies }
        print strftime("%F\n", localtime)'
done
