from cli_support import catcl_fixture  # noqa: F401


def test_a_mock_with_tatt_says_that_it_lacks_the_b_modes(catcl):
    command = "mock shear,n=100 --lmax 16 --cosmology transfer_function=eisenstein_hu --force"
    for values, lacks in (("a=1", False), ("a1=1,a2=-1", True)):
        printed = catcl(f"{command} --nuisance intrinsic_alignment_parameters:{values}")
        assert ("B modes of these alignments are left out" in printed.err) == lacks
