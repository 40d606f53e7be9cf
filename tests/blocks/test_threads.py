import threading

from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_eiv._blocks.threads import fold


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_a_limit_that_another_thread_sets_during_a_pass_does_not_last():
    begun, limited, ended = (threading.Event() for _ in range(3))

    def as_kmeans_does():
        begun.wait()
        with threadpool_limits(1, "blas"):
            limited.set()
            ended.wait()

    def block(_):
        begun.set()
        return limited.wait()

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        other = threading.Thread(target=as_kmeans_does)
        other.start()
        fold(block, max, [slice(i, i + 1) for i in range(100)])
        ended.set()
        other.join()
        assert blas_threads() == before
